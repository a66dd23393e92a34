"""The version that `--version` prints and that cleaned files state."""

from importlib.metadata import PackageNotFoundError, version


def installed_version() -> str:
    try:
        return version("rtclean")
    except PackageNotFoundError:
        return "unknown"
