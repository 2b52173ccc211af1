"""Phase and efficiency tables."""

import math
import re
from pathlib import Path

import numpy as np

from ..hologram import EfficiencyTable, PhaseTable
from .columns import MAX_TABLE_BYTES, Columns, parse_columns
from .source import FilePath, contents

_RADIANS_IN = {"radians": 1.0, "waves": 2 * math.pi, "degrees": math.pi / 180, "pi": math.pi}
_UNIT_WORDS = {
    "waves": r"waves?|lambda|λ|cycles?|turns?|2\W?(pi|π)(\W?rad\w*)?|beta|β",
    "pi": r"(pi|π)(\W?rad\w*)?",
    "radians": r"rad|rads|radians?",
    "degrees": r"deg|degs|degrees?|°",
}


def read_phase_table(path: FilePath, unit: str | None = None) -> PhaseTable:
    """Read columns of grey level and phase.

    `unit` is "radians", "waves", "degrees" or "pi". It is needed unless the header names it, as
    "grey, phase (rad)" does.
    """
    with contents(path, MAX_TABLE_BYTES) as data:
        columns = parse_columns(data)
        phase, grey = _pick(columns, ("phase", "retard"), ("grey", "gray", "grau", "level"), 1)
        named = _named_unit(columns, phase)
        if named is None and _is_controller_lut(path, columns):
            raise ValueError(
                "this is a Meadowlark controller look-up table of grey levels and drive codes. It "
                "holds no phases. Load it into the controller with the vendor's software, and "
                "give no phase_table: the panel is then linear"
            )
        scale = _RADIANS_IN[_unit("phases", named, unit)]
        return PhaseTable(columns.values[:, grey], columns.values[:, phase] * scale)


def read_efficiency_table(path: FilePath, unit: str | None = None) -> EfficiencyTable:
    """Read columns of sawtooth depth and power. `unit` is the depth's, as for a phase table."""
    with contents(path, MAX_TABLE_BYTES) as data:
        columns = parse_columns(data)
        depth, power = _pick(columns, ("depth", "beta", "β"), ("effic", "power", "signal", "η"), 0)
        waves = _RADIANS_IN[_unit("depths", _named_unit(columns, depth), unit)] / (2 * math.pi)
        return EfficiencyTable(columns.values[:, depth] * waves, columns.values[:, power])


def _pick(
    columns: Columns, angle_words: tuple[str, ...], other_words: tuple[str, ...], usual: int
) -> tuple[int, int]:
    """The columns of the angle and of the other quantity; unnamed, the angle's is `usual`."""
    angle, other = columns.find(*angle_words), columns.find(*other_words)
    if columns.values.shape[1] == 2:
        if angle is None:
            angle = usual if other is None else 1 - other
        return angle, 1 - angle
    if angle is None or other is None or angle == other:
        raise ValueError(
            f"it has {columns.values.shape[1]} columns; keep two, or name them "
            f"{angle_words[0]!r} and {other_words[0]!r} in a header. With decimal commas, "
            "separate the columns by semicolons"
        )
    return angle, other


def _named_unit(columns: Columns, index: int) -> str | None:
    name = columns.names[index].replace("_", " ") if columns.names else ""
    # Beta is a depth in waves only where no unit stands beside it.
    for text in (re.sub("beta|β", "", name), name):
        for unit, words in _UNIT_WORDS.items():
            if re.search(rf"(?<![a-z])({words})(?![a-z])", text):
                return unit
    return None


def _unit(what: str, named: str | None, given: str | None) -> str:
    if given is not None and given not in _RADIANS_IN:
        raise ValueError(f"unit must be one of {tuple(_RADIANS_IN)}, not {given!r}")
    if named and given and named != given:
        raise ValueError(f"its header gives {what} in {named}, but unit is {given!r}")
    if unit := named or given:
        return unit
    raise ValueError(
        f"it does not say whether its {what} are radians, waves or degrees. Name the unit in the "
        f'header, as in "{what[:-1]} (rad)", or pass unit= to the reader'
    )


def _is_controller_lut(path: FilePath, columns: Columns) -> bool:
    """Whole numbers against every grey level, in a .lut file or too large for degrees."""
    values = columns.values
    return bool(
        values.shape[1] == 2
        and len(values) >= 256
        and np.array_equal(values, np.round(values))
        and (Path(path).suffix.lower() == ".lut" or values[:, 1].max() > 1000)
    )
