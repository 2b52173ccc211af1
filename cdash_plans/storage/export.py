"""A run's metadata and streams as plain files."""

import json
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .codec import encode
from .record import RunRecord

_FILE_NAMES = {"primary": "measurements"}


def write_metadata(record: RunRecord, folder: Path) -> Path:
    path = folder / "run.json"
    plain = json.loads(encode({"start": record.start, "stop": record.stop}))
    text = json.dumps(plain, indent=2, ensure_ascii=False) + "\n"
    path.write_text(text, encoding="utf-8", errors="backslashreplace")
    return path


def write_tables(record: RunRecord, folder: Path) -> Iterator[Path]:
    """One CSV file for each stream but `setup`, without the columns that hold arrays."""
    import pandas

    taken: set[str] = set()
    for stream in record.descriptors:
        if stream == "setup" or not (rows := record.rows(stream)):
            continue
        stem = re.sub(r"[^\w-]", "_", _FILE_NAMES.get(stream, stream))
        while stem.lower() in taken:
            stem += "_"
        taken.add(stem.lower())
        columns = [
            name for name, value in rows[0].items() if not isinstance(value, list | np.ndarray)
        ]
        table = (
            pandas.DataFrame(rows, columns=columns, dtype=object).map(_inert).rename(columns=_inert)
        )
        path = folder / f"{stem}.csv"
        table.to_csv(path, index=False, na_rep="nan", errors="backslashreplace")
        yield path


def _inert(cell: object) -> object:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell):
        return f"'{cell}"
    return cell
