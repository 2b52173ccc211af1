"""Columns of numbers from text, in whatever way a spreadsheet or an editor saved them."""

import csv
import json
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from .headers import Heading, find_header, naming, plain_name, split_at_spaces

MAX_TABLE_BYTES = 16 * 2**20

# What is not Unicode is read as Windows's Western code page. Digits are the same in all of those.
_WESTERN = dict(enumerate(bytes(range(128, 256)).decode("cp1252", "replace"), start=0xDC80))
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
_TWO_NUMBERS = re.compile(r"[\d.,+-]+[;|\s]+[\d.,+-][\d.,\s+-]*")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# A spreadsheet's error, such as #DIV/0!, is a lost number and no comment.
_COMMENT = re.compile(r'[\s"]*(#(?!DIV/|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!|#+[,;\t])|//|%|!)')
_UNIT = re.compile(r"[mkμun]?[vw]|dbm|%|°|deg|rad|waves?|pi")
_TRAILING_COMMENT = re.compile(r"\s+#.*")
# None stands for any white space. A comma comes last, since it may be a decimal mark.
_DELIMITERS = (";", "\t", "|", None, ",")


class NoTable(ValueError):
    """There are no columns of numbers at all."""


@dataclass(frozen=True)
class Columns:
    """A table of numbers, and what its file says about them.

    Attributes
    ----------
    names
        The columns' names in lower case. There may be none.
    values
        One row for each line of the table.
    is_remark
        Whether the names come from a line that may as well be a title.
    above
        The lines above the numbers.
    """

    names: list[str]
    values: NDArray[np.float64]
    is_remark: bool = False
    above: Sequence[Heading] = ()

    def name(self, index: int) -> str:
        return self.names[index] if self.names else ""

    def headed_by(self, *roles: tuple[str, ...]) -> "Columns":
        """The same table, named by the line that holds a word of the most `roles`."""
        if not (header := find_header(self.above, roles)):
            return self
        return replace(self, names=header.names, is_remark=header.is_remark)

    def mentions(self, words: tuple[str, ...]) -> bool:
        return bool(naming(self.names, words))

    def find(self, *words: str) -> int | None:
        """The one column whose name holds one of `words`, if there is one."""
        found = sorted(naming(self.names, words))
        if len(found) > 1 and len(self.names) > 2:
            names = " and ".join(repr(self.names[i]) for i in found)
            raise ValueError(f"both {names} could be the {words[0]} column; keep one")
        return found[0] if len(found) == 1 else None


def parse_columns(text: str) -> Columns:
    """The table in `text`. Titles and comments may come first, and a broken row is an error."""
    lines = [
        (number, line)
        for number, line in enumerate(re.split(r"\r\n|\r|\n", text), start=1)
        if line.strip(' \t,;|"')
    ]
    if lines and re.fullmatch(r'"?sep=."?', lines[0][1].strip(), re.IGNORECASE):
        del lines[0]
    delimiter, places = _layout([line for _, line in lines[:2000]])
    cells = [_cells(_TRAILING_COMMENT.sub("", line), delimiter) for _, line in lines]
    found = [() if _COMMENT.match(line) else _places(line, delimiter) for _, line in lines]
    first = found.index(places)
    # A first row with a slip in it must not pass for the header.
    while first and set(found[first - 1]) & set(places):
        is_title = len(cells[first - 1]) != len(cells[first]) or first == 1
        if is_title and places[0] not in found[first - 1]:
            break
        first -= 1
    rows = []
    for (number, line), row, numeric in zip(
        lines[first:], cells[first:], found[first:], strict=True
    ):
        if _COMMENT.match(line):
            continue
        # One number too many may be a decimal comma that split a cell.
        if numeric != places:
            raise ValueError(
                f"line {number} is {line.strip()!r}, where {len(places)} numbers belong. With "
                "decimal commas, separate the columns by semicolons; leave out thousands marks"
            )
        rows.append([row[place] for place in places])
    _refuse_grouped_digits(rows)
    values = np.array([[float(cell.replace(",", ".")) for cell in row] for row in rows])
    above = [_heading(line, delimiter, places, len(cells[first])) for _, line in lines[:first]]
    beside = _units_beside(cells[first], places) if delimiter is None else []
    if any(beside):
        if any(
            _units_beside(row, places) != beside for row in cells[first:] if _is_row(row, places)
        ):
            raise ValueError("the words beside its numbers differ; give one unit, in the header")
        above.append(Heading("", beside))
    return Columns([], values, above=above)


def _is_row(cells: list[str], places: tuple[int, ...]) -> bool:
    return len(cells) > places[-1] and bool(_NUMBER.fullmatch(cells[places[0]]))


def _units_beside(cells: list[str], places: tuple[int, ...]) -> list[str]:
    """The unit after each number, as in "0.5 V  12 mW". Other words are only notes."""
    after = [cell.lower() for cell in [*cells[1:], ""]]
    return [after[place] if _UNIT.fullmatch(after[place]) else "" for place in places]


def _layout(lines: list[str]) -> tuple[str | None, tuple[int, ...]]:
    """The delimiter, and the cells that hold numbers, on which most lines agree."""
    votes = Counter(
        (delimiter, places)
        for delimiter in _DELIMITERS
        for line in lines
        if not _COMMENT.match(line) and len(places := _places(line, delimiter)) >= 2
    )
    layout, count = votes.most_common(1)[0] if votes else ((None, ()), 0)
    if sum(_places(line, ";") == (0,) for line in lines) > max(2 * count, 2):
        return ";", (0,)
    if not votes:
        raise NoTable("it holds no table: expected lines with two columns of numbers")
    return layout


def decode(data: bytes) -> str:
    """The text, with its look-alike signs and invisible marks made plain."""
    # No guess by statistics: on a short table, that takes the UTF-8 of a unit for another text.
    text = data.decode(json.detect_encoding(data), "surrogateescape").translate(_WESTERN)
    text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")
    return re.sub("[\ufeff\u200b\x1a]", "", text)


def _cells(line: str, delimiter: str | None) -> list[str]:
    try:
        cells = line.split() if delimiter is None else next(csv.reader([line], delimiter=delimiter))
    except csv.Error:
        return [line]
    return [cell.strip().strip("\"'").strip() for cell in cells]


def _places(line: str, delimiter: str | None) -> tuple[int, ...]:
    """Which of the line's cells are numbers."""
    cells = _cells(_TRAILING_COMMENT.sub("", line), delimiter)
    if delimiter is None and any(cell.endswith(",") or cell.startswith(",") for cell in cells):
        return ()
    # Two numbers in one cell show that the line was split at the wrong mark.
    if delimiter in (",", None) and any(_TWO_NUMBERS.fullmatch(cell) for cell in cells):
        return ()
    return tuple(place for place, cell in enumerate(cells) if _NUMBER.fullmatch(cell))


def _refuse_grouped_digits(rows: list[list[str]]) -> None:
    """Refuse a cell such as 1,023 among whole numbers in the hundreds, where it may mean 1023."""
    for column in zip(*rows, strict=True):
        marked = [cell for cell in column if "," in cell or "." in cell]
        hundreds = any(cell.isdigit() and int(cell) >= 100 for cell in column)
        if hundreds and marked and all(_GROUPED.fullmatch(cell) for cell in marked):
            raise ValueError(
                f"{marked[0]!r} may hold a thousands separator; save it without, or give every "
                "number its decimals"
            )


def _heading(line: str, delimiter: str | None, places: tuple[int, ...], width: int) -> Heading:
    """A line above the table, split into names. `width` is the number of cells in a row."""
    text = plain_name(line).lstrip("#/%! ")
    is_comment = bool(_COMMENT.match(line))
    names = _cells(text, delimiter) if delimiter else split_at_spaces(text, width)
    is_loose = delimiter is None and len(names) > width
    if len(names) <= places[-1] or (is_loose and is_comment):
        return Heading(text, [])
    return Heading(text, [names[place] for place in places], is_comment, is_loose)
