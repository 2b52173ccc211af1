"""Large arrays, such as frames, in NumPy files beside their run's journal."""

import logging
import os
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.typing import NDArray

logger = logging.getLogger(__name__)

_FILE = "__npy__"
# A smaller array costs less as text in its line than a block of the disk would.
_LEAST_SIZE = 1024


def array_folder(journal: Path) -> Path:
    return journal.with_suffix(".arrays")


class ArrayFiles:
    """Writes the large arrays of one run's events, before the lines that name them."""

    def __init__(self, journal: Path) -> None:
        self._folder = array_folder(journal)
        self._written: list[Path] = []

    def swap_out(self, event: dict[str, Any]) -> dict[str, Any]:
        """`event` with the names of files in place of its large arrays."""
        large = {key: value for key, value in event["data"].items() if _is_large(value)}
        if not large:
            return event
        return {**event, "data": event["data"] | {k: self._write(v) for k, v in large.items()}}

    def sync(self) -> None:
        """Wait until the files have reached the disk."""
        for path in self._written:
            with path.open("r+b") as file:
                os.fsync(file.fileno())

    def _write(self, array: NDArray[Any]) -> Any:
        path = self._folder / f"{len(self._written):06}.npy"
        try:
            self._folder.mkdir(exist_ok=True)
            np.save(path, array, allow_pickle=False)
        except OSError:
            # It stays in its line, which waits in memory until the disk works again.
            return array
        self._written.append(path)
        return {_FILE: path.name}


class StoredArray(np.ndarray):
    """An array that was read from the file `path`. What is computed from it has no path."""

    path: Path | None = None


def swap_in(event: dict[str, Any], journal: Path) -> bool:
    """Read the arrays that `event` names into it. False if one of those is lost or damaged."""
    data = event["data"]
    for key, value in data.items() if isinstance(data, dict) else ():
        if type(value) is dict and value.keys() == {_FILE}:
            path = array_folder(journal) / Path(str(value[_FILE])).name
            try:
                with path.open("rb") as file:
                    data[key] = np.lib.format.read_array(file).view(StoredArray)
            except (OSError, ValueError, MemoryError, SyntaxError, TokenError) as error:
                logger.warning("%s cannot be read, so its event is skipped: %s", path, error)
                return False
            data[key].path = path
    return True


def _is_large(value: object) -> bool:
    return (
        isinstance(value, np.ndarray)
        and value.ndim > 1
        and value.size >= _LEAST_SIZE
        and value.dtype.kind in "buif"
    )
