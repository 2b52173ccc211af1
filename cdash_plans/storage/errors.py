"""What can go wrong with stored runs."""

from pathlib import Path

from .._version import FORMAT_VERSION, __version__


class StoreError(OSError):
    """A store cannot be opened or written."""


class ReplayError(ValueError):
    """A run holds no correction, or its readings and its weights disagree."""


def cannot_start(folder: Path, error: OSError) -> StoreError:
    """The refusal of a run that could not be stored in `folder`."""
    cause = error.strerror or error
    return StoreError(f"the run was not started, because {folder} cannot be written: {cause}")


def require_known_format(what: str, version: object) -> None:
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise StoreError(
            f"{what} has format version {version}, which is newer than cdash-plans {__version__} "
            f"knows (up to {FORMAT_VERSION}). Upgrade cdash-plans; nothing was changed"
        )
