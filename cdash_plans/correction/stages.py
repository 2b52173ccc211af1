"""The stages that a run of the auto strategy went through."""

import itertools
from typing import Any, NamedTuple

from ..algorithm.auto.recentring import TILTS
from ..algorithm.auto.stages import WaveChoice, read_choice
from ..storage.record import RunRecord


class Stage(NamedTuple):
    """It began with `measurement`, and had `num_modes` plane waves: none for Zernike modes."""

    measurement: int
    num_modes: int

    @property
    def name(self) -> str:
        return f"{self.num_modes} modes" if self.num_modes else "Zernike"


def stages(record: RunRecord, prefix: str = "") -> list[Stage]:
    """There are none in a run of another strategy."""
    chosen = (row for row in record.rows(f"{prefix}primary") if "choice" in row)
    rows = (row for row in chosen if -row["mode"] not in TILTS)
    return [
        Stage(next(group)["measurement"], num_modes)
        for num_modes, group in itertools.groupby(rows, _num_modes)
    ]


def _num_modes(row: dict[str, Any]) -> int:
    choice = read_choice(row["choice"])
    return choice.num_modes if isinstance(choice, WaveChoice) else 0
