"""The several corrections that one run may hold."""

from ..storage.record import RunRecord


def stream_prefixes(record: RunRecord) -> list[str]:
    """The `stream_prefix` of each correction, in the order in which they were made."""
    return [
        name.removesuffix("setup")
        for name in record.descriptors
        if name.endswith("setup") and any("setup" in row for row in record.rows(name))
    ]
