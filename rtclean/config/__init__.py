"""Settings, from flags and from TOML."""
