"""Phase, efficiency and attenuator tables."""

import logging
import math
import re
from pathlib import Path

import numpy as np

from ..attenuator import AttenuatorTable
from ..hologram import EfficiencyTable, PhaseTable
from ..hologram.curves import NOISE_ALLOWED, Floats, sorted_curve
from .arrays import read_columns
from .columns import MAX_TABLE_BYTES, Columns
from .lookalikes import refuse_lookalike
from .source import FilePath, contents
from .units import RADIANS_IN, WATTS_IN, angle_units, bracketed, plain_unit, without_quantities

logger = logging.getLogger(__name__)

_PHASE = ("phase", "retard", "φ", "ϕ")
_GREY = ("grey", "gray", "grau", "level")
_DEPTH = ("depth", "beta", "β")
_EFFICIENCY = ("efficiency", "effic", "power", "signal", "η")
_SETTING = ("setting", "volt", "angle", "position", "set", "request", "command", "nominal")
_POWER = ("power", "measured", "leistung")
_SETTING_UNITS = {"v": "V", "volt": "V", "volts": "V", "voltage": "V", "mv": "mV", "kv": "kV"}
_SETTING_UNITS |= dict.fromkeys(("deg", "degree", "degrees", "°", "angle"), "deg")
_SETTING_UNITS |= {"rad": "rad", "steps": "steps", "%": "%", "percent": "%"}
_ERROR = re.compile(r"std|sigma|σ|error|uncert|±|(?<![a-z])(?:err|sd|sem)(?![a-z])")  # noqa: RUF001
_WAVELENGTH = re.compile(r"wave\s?length|lambda|λ|wellenl")

# Strokes in waves. Radians taken for waves give 6.3, and a panel made for telecom light gives
# about 4 in the blue.
_SHORTEST_STROKE = 0.25
_USUAL_STROKE = 3
_LONGEST_STROKE = 4.5
# The coarsest panels have 16 grey levels.
_FEWEST_LEVELS = 8


def read_phase_table(path: FilePath, unit: str | None = None) -> PhaseTable:
    """Read columns of grey level and phase, or one column with the phase of every level.

    `unit` is "radians", "waves", "degrees" or "pi". It is needed unless the header names it, as
    "grey, phase (rad)" does.
    """
    with contents(path, MAX_TABLE_BYTES) as data:
        columns = read_columns(data, _PHASE, _GREY)
        is_alone = columns.values.shape[1] == 1
        rows = np.arange(len(columns.values), dtype=float)
        index, grey = (0, rows) if is_alone else _grey_of(columns, unit)
        phases = columns.values[:, index]
        _require_one_sweep(columns, grey, phases)
        grey, phase = sorted_curve("the phase table", grey, phases)
        named = _named_units(columns, index, _PHASE + _GREY)
        if not named:
            is_lut = Path(path).suffix.lower() in (".lut", ".blt")
            name = "" if columns.find(*_PHASE) == index else columns.name(index)
            refuse_lookalike(phase, name, is_lut=is_lut, is_alone=is_alone)
        if is_alone and len(grey) not in [2**bits for bits in range(4, 17)]:
            raise ValueError(
                f"it has one column of {len(grey)} numbers, which is not one for each grey level "
                "of any panel: add a column of grey levels"
            )
        unit = _unit("phases", named, unit)
        _question_stroke(path, float(np.ptp(phase)), unit)
        return PhaseTable(*_at_whole_levels(grey, phase * RADIANS_IN[unit]))


def read_efficiency_table(path: FilePath, unit: str | None = None) -> EfficiencyTable:
    """Read columns of sawtooth depth and power. `unit` is the depth's, as for a phase table."""
    with contents(path, MAX_TABLE_BYTES) as data:
        columns = read_columns(data, _DEPTH, _EFFICIENCY)
        depth, power = _pick(columns, _DEPTH, _EFFICIENCY, 0)
        named = _named_units(columns, depth, _DEPTH + _EFFICIENCY)
        waves = RADIANS_IN[_unit("depths", named, unit)] / (2 * math.pi)
        if plain_unit(columns.name(power), "dbm?"):
            raise ValueError("its header gives powers in decibels; convert them to a linear unit")
        _require_one_sweep(columns, columns.values[:, depth], columns.values[:, power])
        return EfficiencyTable(columns.values[:, depth] * waves, columns.values[:, power])


def read_attenuator_table(
    path: FilePath, unit: str | None = None, *, power_unit: str = "mW"
) -> AttenuatorTable:
    """Read columns of an attenuator's setting and the power that it passes.

    `unit` is the setting's, if the header does not name it. Settings are never converted. Powers
    are converted to `power_unit` from the header's, and taken to be in it if there is none.
    """
    with contents(path, MAX_TABLE_BYTES) as data:
        columns = read_columns(data, _SETTING, _POWER)
        setting, power = _attenuator_columns(columns)
        word = plain_unit(columns.name(setting), "|".join(_SETTING_UNITS))
        named = _SETTING_UNITS.get(word or "")
        if named and unit and named != _SETTING_UNITS.get(unit.lower(), unit):
            raise ValueError(f"its header gives settings in {named}, but unit is {unit!r}")
        powers = columns.values[:, power] * _power_scale(columns, power, power_unit)
        _require_one_sweep(columns, columns.values[:, setting], powers)
        return AttenuatorTable(columns.values[:, setting], powers, named or unit)


def _attenuator_columns(columns: Columns) -> tuple[int, int]:
    watts = [i for i, name in enumerate(columns.names) if plain_unit(name, "|".join(WATTS_IN))]
    if watts and columns.is_remark and not columns.mentions(_SETTING):
        raise _unclear_header(columns, _SETTING, _POWER)
    if len(watts) == 1 and columns.values.shape[1] == 2 and columns.find(*_SETTING) != watts[0]:
        return 1 - watts[0], watts[0]
    setting, power = _pick(columns, _SETTING, _POWER, 0)
    if others := set(watts) - {setting, power}:
        names = f"{columns.name(power)!r} and {columns.name(min(others))!r}"
        raise ValueError(f"both {names} could be the power column; keep one")
    return setting, power


def _power_scale(columns: Columns, index: int, wanted: str) -> float:
    name = columns.name(index)
    found = plain_unit(name, "|".join([*WATTS_IN, r"dbm?|m?v|%|a\.?u\.?|counts"]))
    for line in columns.above if found is None and wanted.lower() in WATTS_IN else ():
        stray = plain_unit(without_quantities(line.text), "|".join(WATTS_IN))
        if stray not in (None, wanted.lower()):
            raise ValueError(
                f"the line {line.text!r} speaks of {stray!r}, but the power's column has no unit. "
                'Name it in the header, as in "power (mW)"'
            )
    if found is None:
        found = next((text for text in bracketed(name) if text), wanted.lower())
    if found == wanted.lower():
        return 1.0
    if found in WATTS_IN and wanted.lower() in WATTS_IN:
        return WATTS_IN[found] / WATTS_IN[wanted.lower()]
    raise ValueError(
        f"its header gives powers in {found!r}, which cannot be converted to the laser's "
        f'{wanted}. Convert them, and name the column "power ({wanted})"'
    )


def _pick(
    columns: Columns, words: tuple[str, ...], other_words: tuple[str, ...], usual: int
) -> tuple[int, int]:
    """The columns that `words` and `other_words` name; without names, the first is `usual`."""
    first = columns.find(*words)
    other = columns.find(*other_words)
    count = columns.values.shape[1]
    if count == 2:
        names_both = first is not None and other == 1 - first
        if first is None:
            first = usual if other is None else 1 - other
        if first != usual and columns.is_remark and not names_both:
            raise _unclear_header(columns, words, other_words)
        return first, 1 - first
    if count == 1:
        raise ValueError(f"it has one column, where {words[0]} and {other_words[0]} belong")
    if first is None or other is None or first == other:
        raise ValueError(
            f"it has {count} columns; keep two, or name them {words[0]!r} and "
            f"{other_words[0]!r} in a header. With decimal commas, separate the columns by "
            "semicolons"
        )
    for index, role in ((first, words), (other, other_words)):
        if _ERROR.search(columns.name(index)):
            raise ValueError(
                f"its column {columns.name(index)!r} holds uncertainties; leave it out, or call "
                f"only the {role[0]} column {role[0]!r}"
            )
    return first, other


def _unclear_header(columns: Columns, *roles: tuple[str, ...]) -> ValueError:
    found = " and ".join(map(repr, columns.names))
    wanted = " and ".join(repr(role[0]) for role in roles)
    return ValueError(f"it is unclear whether {found} name its columns: head them {wanted}")


def _require_one_sweep(columns: Columns, x: Floats, y: Floats) -> None:
    """Repeats are averaged, but the mean of two different curves is true of neither."""
    for name, values in zip(columns.names, columns.values.T, strict=False):
        is_further = len(columns.names) > 2 and _WAVELENGTH.match(name)
        if is_further and 0 < 1.01 * values.min() < values.max():
            raise ValueError(
                f"its column {name!r} goes from {values.min():g} to {values.max():g}; keep the "
                "rows of one wavelength"
            )
    stray = np.abs(y - np.interp(x, *sorted_curve("the table", x, y)))
    if stray.max() > NOISE_ALLOWED * np.ptp(y):
        raise ValueError(
            f"its rows for {x[stray.argmax()]:g} differ by more than noise explains; keep one sweep"
        )


def _grey_of(columns: Columns, unit: str | None) -> tuple[int, Floats]:
    """Which column holds the phases, and the grey levels beside them."""
    values = columns.values
    usual = 1
    if values.shape[1] == 2 and columns.find(*_PHASE) is None and columns.find(*_GREY) is None:
        whole = np.all(values == np.round(values), axis=0)
        spans = np.ptp(values, axis=0)
        # In radians or waves, a phase spans less than the grey levels do.
        if angle_units(columns.name(0)) and not angle_units(columns.name(1)):
            usual = 0
        elif not whole[0] and unit != "degrees" and spans[0] < min(spans[1], 30):
            usual = 0 if spans[1] >= _FEWEST_LEVELS else 1
        elif whole[1] and not whole[0]:
            raise ValueError('it is unclear which column is which: name them "grey" and "phase"')
    phase, grey = _pick(columns, _PHASE, _GREY, usual)
    drive = plain_unit(columns.name(grey), "m?v|volts?|voltage|%|percent")
    if drive and columns.mentions(_PHASE):
        raise ValueError(
            f"its column {columns.name(grey)!r} holds no grey levels: give them as the panel takes "
            "them, such as 0 to 255"
        )
    return phase, values[:, grey]


def _at_whole_levels(grey: Floats, phase: Floats) -> tuple[Floats, Floats]:
    """A table of grey level against phase has levels between the panel's."""
    if np.ptp(grey) < _FEWEST_LEVELS:
        raise ValueError(
            f"its grey levels go from {grey[0]:g} to only {grey[-1]:g}: give them as the panel "
            "takes them, such as 0 to 255"
        )
    if np.array_equal(grey, np.round(grey)):
        return grey, phase
    levels = np.unique(np.round(grey))
    return levels, np.interp(levels, grey, phase)


def _question_stroke(path: FilePath, span: float, unit: str) -> None:
    if not span:
        raise ValueError("its phase is the same at every grey level, so the measurement failed")
    stroke = span * RADIANS_IN[unit] / (2 * math.pi)
    finding = f"read in {unit}, it spans {stroke:.3g} waves, where an SLM gives about 1"
    if not _SHORTEST_STROKE <= stroke <= _LONGEST_STROKE:
        raise ValueError(
            f"{finding}. Check the unit and the measurement; if both are right, load the columns "
            "yourself and pass PhaseTable(grey, radians)"
        )
    if stroke > _USUAL_STROKE:
        logger.warning("%s: %s. Check its unit before you raise the laser.", path, finding)


def _named_units(columns: Columns, index: int, words: tuple[str, ...]) -> set[str]:
    name = columns.name(index)
    if not columns.mentions(words):
        # This may be a title and no header, and titles speak of lambda and 2 pi.
        name = re.sub("lambda|λ|pi|π", "?", name) if not bracketed(name) else name
    return angle_units(name)


def _unit(what: str, named: set[str], given: str | None) -> str:
    if given is not None and given not in RADIANS_IN:
        raise ValueError(f"unit must be one of {tuple(RADIANS_IN)}, not {given!r}")
    units = " or ".join(sorted(named))
    if named and given and given not in named:
        raise ValueError(f"its header gives {what} in {units}, but unit is {given!r}")
    if given or len(named) == 1:
        return given or units
    raise ValueError(
        f"it does not say whether its {what} are {units or 'radians, waves or degrees'}. Name the "
        f'unit in the header, as in "{what[:-1]} (rad)", or pass unit= to the reader'
    )
