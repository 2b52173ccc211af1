"""Columns of numbers from text, in whatever way a spreadsheet or an editor saved them."""

import codecs
import csv
import re
import unicodedata
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

MAX_TABLE_BYTES = 16 * 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_COMMENT = re.compile(r"#|//|%|!")
# None stands for any white space. A comma comes last, since it may be a decimal mark.
_DELIMITERS = (";", "\t", "|", None, ",")


@dataclass(frozen=True)
class Columns:
    """`names` are the header's cells in lower case, or empty. `values` has one row a line."""

    names: list[str]
    values: NDArray[np.float64]

    def find(self, *words: str) -> int | None:
        """The one column whose name holds one of `words`, if there is one."""
        found = [i for i, name in enumerate(self.names) if any(word in name for word in words)]
        if len(found) > 1 and len(self.names) > 2:
            names = " and ".join(repr(self.names[i]) for i in found)
            raise ValueError(f"both {names} could be the {words[0]} column; keep one")
        return found[0] if len(found) == 1 else None


def parse_columns(data: bytes) -> Columns:
    """Read two or more columns. Titles and comments may come first; a broken row is an error."""
    text = unicodedata.normalize("NFKC", _decode(data)).replace("\N{MINUS SIGN}", "-")
    text = re.sub("[\ufeff\u200b\x1a]", "", text)
    lines = [
        (number, line)
        for number, line in enumerate(re.split(r"\r\n|\r|\n", text), start=1)
        if line.strip(' \t,;|"')
    ]
    if lines and re.fullmatch(r'"?sep=."?', lines[0][1].strip(), re.IGNORECASE):
        del lines[0]
    delimiter = max(_DELIMITERS, key=lambda d: sum(_is_data(line, d) for _, line in lines[:200]))
    first = next((i for i, (_, line) in enumerate(lines) if _is_data(line, delimiter)), None)
    if first is None:
        raise ValueError("it holds no table: expected lines of two numbers")
    width = len(_numbers(lines[first][1], delimiter))
    if first and not _COMMENT.match(lines[first - 1][1].lstrip()):
        above = _cells(lines[first - 1][1], delimiter)
        # A first row with a slip in it must not pass for the header.
        is_title = first == 1 or len(above) != width
        if len(above) <= width and any(map(_NUMBER.fullmatch, above[: 1 if is_title else None])):
            first -= 1
    rows = []
    for number, line in lines[first:]:
        if _COMMENT.match(line.lstrip(' \t"')):
            continue
        row = _numbers(line, delimiter)
        if len(row) != width:
            raise ValueError(f"line {number} is {line.strip()!r}, where {width} numbers belong")
        rows.append(row)
    _refuse_grouped_digits(rows)
    values = np.array([[float(cell.replace(",", ".")) for cell in row] for row in rows])
    return Columns(_header([line for _, line in lines[:first]], delimiter, width), values)


def _decode(data: bytes) -> str:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("it is a spreadsheet workbook; save the sheet as CSV")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:200]:
        encoding = "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        # Digits are the same in every legacy code page, so a wrong guess cannot change a value.
        return data.decode("cp1252", errors="replace")


def _cells(line: str, delimiter: str | None) -> list[str]:
    try:
        cells = line.split() if delimiter is None else next(csv.reader([line], delimiter=delimiter))
    except csv.Error:
        return [line]
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    filled = [index for index, cell in enumerate(cells) if cell]
    return cells[filled[0] : filled[-1] + 1] if filled else [""]


def _numbers(line: str, delimiter: str | None) -> list[str]:
    """The line's cells if all are numbers, or else none."""
    cells = _cells(line.split("#")[0], delimiter)
    if delimiter is None and any(cell.endswith(",") or cell.startswith(",") for cell in cells):
        return []
    return cells if all(_NUMBER.fullmatch(cell) for cell in cells) else []


def _is_data(line: str, delimiter: str | None) -> bool:
    return len(_numbers(line, delimiter)) >= 2


def _refuse_grouped_digits(rows: list[list[str]]) -> None:
    """Among whole numbers in the hundreds, 1,023 or 1.023 is more likely 1023 than about 1."""
    for column in zip(*rows, strict=True):
        marked = [cell for cell in column if "," in cell or "." in cell]
        hundreds = any(cell.isdigit() and int(cell) >= 100 for cell in column)
        if hundreds and marked and all(_GROUPED.fullmatch(cell) for cell in marked):
            raise ValueError(f"{marked[0]!r} may hold a thousands separator; save it without")


def _header(lines: list[str], delimiter: str | None, width: int) -> list[str]:
    """The last line above the numbers that has a name for each column."""
    for index in reversed(range(len(lines))):
        names = _names(lines[index], delimiter)
        if len(names) == width - 1 and lines[index].startswith(delimiter or " "):
            names = ["", *names]  # An index column, as pandas writes it.
        if len(names) != width:
            continue
        # Some programs put the units on a line of their own below the names.
        above = _names(lines[index - 1], delimiter) if index else []
        if len(above) == width and not _COMMENT.match(lines[index - 1].lstrip()):
            return [f"{upper} {lower}" for upper, lower in zip(above, names, strict=True)]
        return names
    return []


def _names(line: str, delimiter: str | None) -> list[str]:
    line = line.lower().lstrip("#/%! ")
    if delimiter is not None:
        return _cells(line, delimiter)
    line = re.sub(r"\s+(?=[(\[/])|(?<=/)\s+|\s+in\s+|\s+(?=level|depth)", "_", line.strip())
    return _cells(line, None)
