"""The ways to run a software-timed rig that the benchmarks of whole runs compare."""

import statistics
from typing import Any

PATHS: dict[str, dict[str, Any]] = {
    "no options": {},
    "plain": {"strategy": "plain", "lookahead": 1},
}


def spread(ratios: list[float]) -> str:
    return f"{statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
