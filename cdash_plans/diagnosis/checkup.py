"""The result of `check_microscope`."""

import json
import math
import textwrap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from ..storage.record import RunRecord

OK = "ok"
PROBLEM = "problem"
UNKNOWN = "unknown"


@dataclass(frozen=True)
class Finding:
    """What a check found on one topic. `verdict` is "ok", "problem" or "unknown".

    Attributes
    ----------
    value
        The figure behind the message, or NaN.
    settings
        Suggested arguments for `cdash`.
    reason
        A code for the message, for programs. It is empty in a check of format 3 or before.
    """

    topic: str
    verdict: str
    message: str
    value: float = math.nan
    settings: Mapping[str, Any] = field(default_factory=dict)
    reason: str = ""

    def to_row(self) -> dict[str, Any]:
        value = float(self.value) if math.isfinite(self.value) else math.nan
        return {**vars(self), "value": value, "settings": json.dumps(dict(self.settings))}


class Checkup(dict[str, Finding]):
    """Findings by topic. Print it to read them."""

    @staticmethod
    def of(findings: Iterable[Finding]) -> "Checkup":
        return Checkup({finding.topic: finding for finding in findings})

    @property
    def problems(self) -> list[str]:
        """The topics that need attention."""
        return [topic for topic, finding in self.items() if finding.verdict == PROBLEM]

    @property
    def settings(self) -> dict[str, Any]:
        """All suggested arguments, as in ``cdash(pmt, slm, **checkup.settings)``."""
        return {key: value for finding in self.values() for key, value in finding.settings.items()}

    @property
    def summary(self) -> str:
        return f"Problems: {', '.join(self.problems)}." if self.problems else "No problem found."

    def __repr__(self) -> str:
        return f"<Checkup. {self.summary}>"

    def __str__(self) -> str:
        lines = (
            f"{finding.verdict:8}{topic:13}{finding.message}" for topic, finding in self.items()
        )
        return "\n".join(textwrap.fill(line, 100, subsequent_indent=" " * 21) for line in lines)


def load_checkup(run: Any) -> Checkup:
    """The findings of a stored run of `check_microscope`."""
    record = RunRecord.of(run)
    if not (rows := record.rows("findings")):
        plan_name = record.start.get("plan_name", "no plan name")
        raise ValueError(f"run {record.uid[:8]} ({plan_name}) holds no finished check")
    return Checkup.of(Finding(**{**row, "settings": json.loads(row["settings"])}) for row in rows)
