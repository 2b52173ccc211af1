"""Checks of a user's metadata."""

from collections.abc import Mapping

from event_model import DocumentNames, schema_validators


def check_metadata(md: object) -> None:
    """The RunEngine would find these faults only after staging, and print its whole schema."""
    if not isinstance(md, Mapping):
        raise TypeError(f"md must be a dictionary, not {type(md).__name__}")
    for key in md:
        if not isinstance(key, str) or key in ("uid", "time", "command", "obj", "run"):
            raise ValueError(f"md cannot have the key {key!r}: Bluesky does not allow it")
    start = {"uid": "", "time": 0, **md}
    for error in schema_validators[DocumentNames.start].iter_errors(start):
        where = "".join(f"[{key!r}]" for key in error.path)
        raise ValueError(
            f"Bluesky refuses md{where}: {error.message}. No key may hold '.' or '/', and "
            "'sample' must be text or a dictionary"
        )
