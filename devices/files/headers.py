"""Which of the lines above a table names its columns. The others are titles and comments."""

import re
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

_WORDS_IN_ONE = re.compile(r"(?<=power)(?=[mnuμ]W)|(?<=[a-z]{2})(?=[A-Z])")
_HAS_UNIT = re.compile(r".+(?:[(\[/]|\sin\s)\D+")

# The words by which a column is known.
Words = tuple[str, ...]


class Heading(NamedTuple):
    """One line above the numbers.

    Attributes
    ----------
    names
        One for each column, if the line has enough parts.
    is_loose
        Whether it has more words than there are columns, and nothing that groups them.
    """

    text: str
    names: list[str]
    is_comment: bool = False
    is_loose: bool = False

    @property
    def is_remark(self) -> bool:
        """Whether it may as well be a title."""
        is_wordy = " " in "".join(self.names) or self.text == " ".join(self.names)
        has_unit = any(map(_HAS_UNIT.fullmatch, self.names))
        return self.is_loose or (self.is_comment and is_wordy and not has_unit)


def naming(names: Sequence[str], words: Sequence[str]) -> set[int]:
    """Which of `names` hold one of `words`. A short one must begin a word: "offset" is no "set"."""
    pattern = "|".join(f"(?<![a-z]){word}" if len(word) < 4 else word for word in words)
    return {index for index, name in enumerate(names) if re.search(pattern, name)}


def plain_name(text: str) -> str:
    """`text` in lower case, with the words of a name such as `powerW` apart."""
    return _WORDS_IN_ONE.sub("_", text).lower()


def split_at_spaces(line: str, count: int) -> list[str]:
    """Split `line` into `count` names if gaps or brackets mark that many, and else into words."""
    line = line.strip()
    if len(names := re.split(r"\s{2,}(?![\s(\[/])|\t", line)) == count:
        return names
    names = re.split(r"(?<=[)\]])\s+(?![\s(\[/])", line)
    if len(names) == count and line.endswith((")", "]")):
        return names
    line = re.sub(r"[(\[][^)\]]*", lambda inside: inside[0].replace(" ", "_"), line)
    line = re.sub(r"\s+(?=[(\[/])|(?<=/)\s+|\s+in\s+|\s+(?=level|depth)", "_", line)
    return [word.strip("\"'") for word in line.split()]


def find_header(lines: Sequence[Heading], roles: Sequence[tuple[str, ...]]) -> Heading | None:
    """The line with a word of the most `roles`, joined with those below it, which give units."""

    def merit(number: int) -> tuple[int, bool, int]:
        line = lines[number]
        named = sum(bool(naming(line.names, role)) for role in roles)
        # A title may speak of one role too, and a comment of both.
        doubt = line.is_remark and (named == 1 or line.is_comment)
        return named - doubt, not line.is_remark, number

    if not (lines := [line for line in lines if line.names]):
        return None
    header, *below = lines[max(range(len(lines)), key=merit) :]
    for line, role in product(below, roles):
        if not line.is_remark and naming(line.names, role) - naming(header.names, role):
            raise ValueError(
                f"both {header.text!r} and {line.text!r} could be its header; keep one"
            )
    units = [line.names for line in below if not line.is_remark or _are_symbols(line.names)]
    return header._replace(names=[*map(" ".join, zip(header.names, *units, strict=True))])


def _are_symbols(names: list[str]) -> bool:
    return all(len(name) <= len("deg") for name in names)
