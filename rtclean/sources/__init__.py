"""Where samples come from. `feed.Feed` is the way in; each other kind of input is one `base.Source`."""
