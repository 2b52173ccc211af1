"""Everything that decides which frame a wavefront becomes."""

import json
import logging
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from cdash_plans.checks import MAX_PANEL_SIDE, MAX_PATTERN_SIZE, real_number, whole_number
from cdash_plans.geometry import pattern_shape

from .efficiency import EfficiencyTable
from .flatness import FlatnessMap
from .phase_table import PhaseTable

logger = logging.getLogger(__name__)

_TABLES: dict[str, Any] = {"phase_table": PhaseTable, "efficiency_table": EfficiencyTable}
# What a run of version 0.1 showed, which recorded none of these.
_UNRECORDED = {"grating_axis": 1, "dither": False}


@dataclass(frozen=True, eq=False, kw_only=True)
class Encoding:
    """An SLM's configuration, checked as it is made. `SoftSLM` explains each field."""

    shape: tuple[int, int]
    pattern_size: int | tuple[int, int]
    pattern_center: tuple[int, int]
    bit_depth: int = 8
    power_fraction: float = 0.2
    grating_period: int = 10
    grating_order: int = 0
    grating_axis: int = 1
    dither: bool = True
    phase_table: PhaseTable | None = None
    efficiency_table: EfficiencyTable | None = None
    flatness_map: FlatnessMap | None = None

    def __post_init__(self) -> None:
        shape = pixel_pair("shape", self.shape)
        size = _checked_size(self.pattern_size, shape)
        axis = whole_number("grating_axis", self.grating_axis, 0, 1)
        period = whole_number("grating_period", self.grating_period, 2, pattern_shape(size)[axis])
        if self.dither not in (False, True):
            raise ValueError(f"dither must be True or False, not {self.dither!r}")
        highest_order = (period - 1) // 2
        checked = {
            "shape": shape,
            "pattern_size": size,
            "pattern_center": pixel_pair("pattern_center", self.pattern_center),
            "bit_depth": whole_number("bit_depth", self.bit_depth, 4, 16),
            "power_fraction": real_number(
                "power_fraction", self.power_fraction, above=0, at_most=1
            ),
            "grating_period": period,
            "grating_axis": axis,
            "dither": bool(self.dither),
            "grating_order": whole_number(
                "grating_order", self.grating_order, -highest_order, highest_order
            ),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if any(s.start < 0 or s.stop > side for s, side in zip(self.window, shape, strict=True)):
            raise ValueError(
                f"a pattern of {size} pixels at pattern_center {self.pattern_center} does not fit "
                f"on a panel of shape {shape}; both are (row, column)"
            )
        self._check_calibrations()

    def _check_calibrations(self) -> None:
        for name, kind in {**_TABLES, "flatness_map": FlatnessMap}.items():
            value = getattr(self, name)
            if value is not None and not isinstance(value, kind):
                raise TypeError(f"{name} must be a {kind.__name__}, not {type(value).__name__}")
        if self.phase_table is not None and self.phase_table.grey[-1] >= self.levels:
            raise ValueError(
                f"the phase table goes up to grey level {self.phase_table.grey[-1]:.0f}, but a "
                f"panel with bit_depth {self.bit_depth} ends at {self.levels - 1}"
            )
        if self.flatness_map is not None:
            object.__setattr__(self, "flatness_map", self._fitted(self.flatness_map))

    def _fitted(self, flatness: FlatnessMap) -> FlatnessMap:
        """A run records the result as plain phases, which give the same frames again."""
        table = self.phase_table
        flatness = flatness.for_panel(self.shape, table is not None and table.falls)
        if flatness.shape != self.shape:
            transposed = flatness.shape == self.shape[::-1]
            raise ValueError(
                f"the flatness map has shape {flatness.shape}, the panel {self.shape}: "
                + (
                    "the map is transposed, or shape is not (rows, columns)"
                    if transposed
                    else "check that it is this panel's, and pad or crop it to the display's size"
                )
            )
        if table is None and flatness.levels and flatness.levels.bit_count() > 1:
            logger.warning(
                "The flatness map wraps at grey level %d, so that is probably the panel's 2 pi "
                "level, but there is no phase_table to say so.",
                flatness.levels,
            )
        return flatness

    @property
    def levels(self) -> int:
        return int(2**self.bit_depth)

    @property
    def dtype(self) -> type[np.unsignedinteger[Any]]:
        return np.uint8 if self.bit_depth <= 8 else np.uint16

    @property
    def pattern_shape(self) -> tuple[int, int]:
        return pattern_shape(self.pattern_size)

    @property
    def window(self) -> tuple[slice, slice]:
        """Where the pattern lies on the panel."""
        (rows, columns), (row, column) = self.pattern_shape, self.pattern_center
        top, left = row - rows // 2, column - columns // 2
        return slice(top, top + rows), slice(left, left + columns)

    @property
    def iris_radius(self) -> float:
        """Half the distance to the next diffraction order, in cycles across the pattern."""
        return self.pattern_shape[self.grating_axis] / self.grating_period / 2

    def recorded(self, name: str) -> Any:
        """One field as a run stores it: numbers as they are, calibrations as text."""
        value = getattr(self, name)
        if value is None:
            return ""
        if name in _TABLES:
            return json.dumps({key: column.tolist() for key, column in vars(value).items()})
        if name == "flatness_map":
            return value.to_text()
        return list(value) if isinstance(value, tuple) else value

    @staticmethod
    def is_recorded_in(record: Mapping[str, Any]) -> bool:
        return all(field.name in {**_UNRECORDED, **record} for field in fields(Encoding))

    @staticmethod
    def from_record(record: Mapping[str, Any]) -> "Encoding":
        """Rebuild an encoding from the `recorded` value of each field."""
        record = {**_UNRECORDED, **record}
        values = {field.name: record[field.name] for field in fields(Encoding)}
        for name, kind in _TABLES.items():
            values[name] = kind(**json.loads(values[name])) if values[name] else None
        text, shape = values["flatness_map"], pixel_pair("shape", values["shape"])
        values["flatness_map"] = FlatnessMap.from_text(text, shape) if text else None
        return Encoding(**values)


def _checked_size(size: Any, shape: tuple[int, int]) -> int | tuple[int, int]:
    """A square is always one number, so that equal geometries compare equal."""
    if np.shape(size) == ():
        return whole_number("pattern_size", size, 2, min(*shape, MAX_PATTERN_SIZE))
    rows, columns = (
        whole_number(f"pattern_size's {name}", side, 2, min(room, MAX_PATTERN_SIZE))
        for name, side, room in zip(
            ("rows", "columns"), pixel_pair("pattern_size", size), shape, strict=True
        )
    )
    return rows if rows == columns else (rows, columns)


def pixel_pair(name: str, value: Any) -> tuple[int, int]:
    if np.shape(value) != (2,):
        raise ValueError(f"{name} must be a (row, column) pair, not {value!r}")
    row, column = (whole_number(name, side, 1, MAX_PANEL_SIDE) for side in value)
    return row, column
