"""Opening a user's file."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cdash_plans.checks import MAX_FILE_BYTES

FilePath = str | os.PathLike[str]


@contextmanager
def contents(path: FilePath, limit: int = MAX_FILE_BYTES) -> Iterator[bytes]:
    """The file's bytes. A ValueError inside the block gains the file's name."""
    file = Path(path).expanduser()
    try:
        if (size := file.stat().st_size) > limit:
            raise ValueError(f"it has {size:,} bytes, and the limit is {limit:,}")
        with file.open("rb") as stream:
            data = stream.read(limit)
        yield data
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
