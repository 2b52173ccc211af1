"""When a correction ends before its last mode."""

from .setup import Caps


class EarlyStop:
    """Watches a run for the dose, time and gain that its `Caps` allow."""

    def __init__(self, caps: Caps) -> None:
        self.caps = caps
        self._signals: dict[int, list[float]] = {}

    def allows(self, dose: float) -> bool:
        return self.caps.max_dose is None or dose <= self.caps.max_dose

    def note(self, iteration: int, signals: list[float]) -> None:
        self._signals.setdefault(iteration, []).append(sum(signals) / len(signals))

    def reason(self, next_iteration: int, dose_after_next: float, elapsed: float) -> str | None:
        """The cap that forbids the next measurement, if one does."""
        caps = self.caps
        if not self.allows(dose_after_next):
            return "max_dose"
        if caps.max_time is not None and elapsed >= caps.max_time:
            return "max_time"
        starts_iteration = next_iteration not in self._signals
        if caps.min_gain is not None and starts_iteration and len(self._signals) >= 2:
            earlier, later = map(_closing_level, list(self._signals.values())[-2:])
            if later < (1 + caps.min_gain) * earlier:
                return "min_gain"
        return None


def _closing_level(signals: list[float]) -> float:
    last_quarter = signals[len(signals) * 3 // 4 :]
    return sum(last_quarter) / len(last_quarter)
