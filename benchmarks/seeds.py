"""Which simulated rigs a benchmark runs, and in how many processes."""

import multiprocessing
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

from bluesky import RunEngine
from bluesky.utils import DuringTask

T = TypeVar("T")


@dataclass(frozen=True)
class Seeds:
    """The command line's choice. What is None is left to the benchmark."""

    first: int | None = None
    count: int | None = None
    processes: int = 1

    def range(self, first: int, count: int) -> range:
        first = first if self.first is None else self.first
        return range(first, first + (self.count or count))

    def map(self, function: Callable[[Any], T], cases: Iterable[Any]) -> Iterator[T]:
        if self.processes == 1:
            yield from map(function, cases)
            return
        with ProcessPoolExecutor(self.processes, multiprocessing.get_context("spawn")) as pool:
            yield from pool.map(function, cases)


@cache
def engine() -> RunEngine:
    """This process's RunEngine."""
    return RunEngine(call_returns_result=True, context_managers=[], during_task=DuringTask())
