"""Columns of numbers from NumPy, MATLAB and Excel files. Nothing in them is ever executed."""

import io
import re
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .columns import MAX_TABLE_BYTES, Columns, NoTable, decode, parse_columns
from .headers import Words, naming, plain_name

_MAX_ROWS = 2**17
_MAX_COLUMNS = 64
# MATLAB's miCOMPRESSED.
_COMPRESSED = 15
_FITTED = ("fit", "coef", "model", "interp", "smooth")


def read_columns(data: bytes, *roles: Words) -> Columns:
    """The table in a file of any kind, with its columns named. `roles` are those that it needs."""
    return _table_in(data, roles).headed_by(*roles)


def _table_in(data: bytes, roles: Sequence[Words]) -> Columns:
    """The table in a file, whose first bytes tell its kind."""
    if data.startswith(b"\x93NUMPY"):
        return _of_arrays({"": _numpy_array(data)}, roles)
    if data.startswith(b"PK\x03\x04"):
        return _of_archive(data, roles)
    if data.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise ValueError("it is an HDF5 file; in MATLAB save it with -v7, or else as CSV")
    if data.startswith(b"MATLAB") and data[126:128] in (b"IM", b"MI"):
        return _of_arrays(_matlab_arrays(data), roles)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an old or encrypted workbook; save the sheet as .xlsx or CSV")
    if data.startswith(b"\x80") and data.endswith(b"."):
        raise ValueError("it is a pickle, which could run code; save it with numpy.save or as CSV")
    return parse_columns(decode(data))


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    """Turn any error of a library that reads a damaged file into a ValueError."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except Exception as error:
        raise ValueError(f"it cannot be read as {kind} ({error})") from None


def _numpy_array(data: bytes) -> NDArray[Any]:
    with _reading("a NumPy array of plain numbers"):
        array: NDArray[Any] = np.load(io.BytesIO(data), allow_pickle=False)
    return array


def _of_archive(data: bytes, roles: Sequence[Words]) -> Columns:
    with _reading("a workbook or a NumPy archive"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > 4 * MAX_TABLE_BYTES:
            raise ValueError("it unpacks to more than any table needs")
        names = archive.namelist()
        arrays = {name[:-4]: archive.read(name) for name in names if name.endswith(".npy")}
    if "xl/workbook.xml" in names:
        return _of_workbook(data)
    if not arrays:
        raise ValueError("it is no .xlsx workbook and no NumPy archive; save the table as CSV")
    return _of_arrays({name: _numpy_array(content) for name, content in arrays.items()}, roles)


def _matlab_arrays(data: bytes) -> dict[str, NDArray[Any]]:
    from scipy.io import loadmat

    with _reading("a MATLAB file"):
        if _unpacked_size(data) > 4 * MAX_TABLE_BYTES:
            raise ValueError("it unpacks to more than any table needs")
        variables = loadmat(io.BytesIO(data), simplify_cells=True)
    arrays: dict[str, NDArray[Any]] = {}
    for name, value in variables.items():
        fields = value if isinstance(value, dict) else {name: value}
        arrays |= {key: item for key, item in fields.items() if isinstance(item, np.ndarray)}
    return arrays


def _unpacked_size(data: bytes) -> int:
    """The bytes that a MATLAB file's variables take. SciPy's `whosmat` fails on an object."""
    tag = struct.Struct("<II" if data[126:128] == b"IM" else ">II")
    position = 128
    total = 0
    while position < len(data):
        kind, size = tag.unpack_from(data, position)
        start = position + tag.size
        position = start + size
        if kind == _COMPRESSED:
            _, size = tag.unpack(zlib.decompressobj().decompress(data[start:position], tag.size))
        total += size
    return total


def _of_arrays(arrays: Mapping[str, NDArray[Any]], roles: Sequence[Words]) -> Columns:
    """One matrix, or vectors of one length, whose names serve as a header.

    Where one vector is named for each role, a fit or anything else beside them is left out.
    """
    found: dict[str, NDArray[Any]] = {}
    for name, array in arrays.items():
        fields = {key: array[key] for key in array.dtype.names or ()} or {name: array}
        for key, field in fields.items():
            if field.dtype.kind in "iuf" and field.size > 1:
                found[key] = field.squeeze().astype(np.float64)
    measured = [name for name in found if not naming([plain_name(name)], _FITTED)]
    named = [naming([*map(plain_name, measured)], role) for role in roles]
    if all(len(matches) == 1 for matches in named):
        shape = found[measured[min(named[0])]].shape
        if all(found[measured[index]].shape == shape for (index,) in named):
            # Others of that length stay, since one may tell of several wavelengths.
            found = {name: found[name] for name in measured if found[name].shape == shape}
    shapes = {array.shape for array in found.values()}
    dimensions = len(next(iter(shapes))) if len(shapes) == 1 else 0
    if dimensions == 1:
        columns = Columns([*map(plain_name, found)], np.column_stack([*found.values()]))
    elif dimensions == 2 and len(found) == 1:
        (matrix,) = found.values()
        columns = Columns([], matrix if len(matrix) >= matrix.shape[1] else matrix.T)
    else:
        held = ", ".join(f"{name} {array.shape}".strip() for name, array in found.items())
        raise ValueError(
            f"it holds {held or 'no array of real numbers'}, where one matrix or vectors of one "
            "length belong. Save only those; write a MATLAB table as CSV with writetable"
        )
    if not np.isfinite(columns.values).all():
        raise ValueError("it holds a value that is not a finite number")
    return columns


def _of_workbook(data: bytes) -> Columns:
    from openpyxl import load_workbook

    with _reading("an .xlsx workbook"):
        book = load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        texts = {sheet.title: _sheet_as_text(sheet) for sheet in book.worksheets}
    tables = {}
    for title, text in texts.items():
        with suppress(NoTable):
            tables[title] = parse_columns(text)
    if len(tables) > 1:
        raise ValueError(f"the sheets {', '.join(map(repr, tables))} each hold a table; keep one")
    if not tables:
        raise NoTable(
            "no sheet holds a table of plain numbers. Units belong in the header, and formulas "
            "must have been calculated"
        )
    return tables.popitem()[1]


def _sheet_as_text(sheet: Any) -> str:
    def text(cell: Any) -> str:
        if not isinstance(cell.value, int | float):
            return "" if cell.value is None else " ".join(str(cell.value).split())
        # A unit that only the cell's format shows must not get lost.
        unit = "".join(re.findall(r'"([^"]*)"', cell.number_format or "")).strip()
        # In this form no number looks like one with a thousands mark.
        return f"{cell.value:g} {unit}" if unit else f"{cell.value:.17e}"

    sheet.reset_dimensions()
    lines = []
    for row in sheet.iter_rows(max_col=_MAX_COLUMNS):
        lines.append("\t".join(map(text, row)).rstrip("\t"))
        if len(lines) > _MAX_ROWS:
            raise ValueError(f"the sheet {sheet.title!r} has more rows than any table needs")
    return decode("\n".join(lines).encode())
