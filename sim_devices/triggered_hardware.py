"""The panel, the board and the optics of `TriggeredRig`, as a process of their own.

It answers one line of JSON with another. Frames come through a mapped file. What happens when is
kept on a time line, so that a busy computer delays the answers but not the hardware.
"""

import bisect
import gc
import json
import math
import sys
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any

import numpy as np

from .optics import smooth_screen

NOMINAL_POWER = 20.0
CHANNELS = ("counts", "power")
# No two clocks agree.
_CLOCK_RATE = 1 + 50e-6
_GRAIN = 0.08


class Steps:
    """A value that changes at certain times."""

    def __init__(self, first: Any) -> None:
        self.times, self.values = [-math.inf], [first]

    def add(self, moment: float, value: Any) -> None:
        self.times.append(moment)
        self.values.append(value)

    def at(self, moment: float) -> Any:
        return self.values[bisect.bisect_right(self.times, moment) - 1]

    def changes(self, start: float, end: float) -> list[float]:
        times = self.times
        return times[bisect.bisect_right(times, start) : bisect.bisect_left(times, end)]


class Hardware:
    """Requests are calls of its methods. The arguments are those of `TriggeredRig`."""

    def __init__(
        self,
        path: str,
        shape: tuple[int, int, int],
        grating_period: int,
        power_fraction: float,
        frame_period: float,
        response_time: float,
        seed: int,
        aberration: float,
        count_rate: float,
        shot_noise: bool,
    ) -> None:
        self._began = time.perf_counter()
        self._memory = np.asarray(np.memmap(path, np.uint8, "r", shape=shape))
        self._tooth, self._period, self._response = grating_period, frame_period, response_time
        medium, self._noise, self._faults = np.random.default_rng(seed).spawn(3)
        grid = shape[1]
        axis = (np.arange(grid) + 0.5) / grid - 0.5
        pupil = np.hypot(axis[:, None], axis) <= 0.5
        self._pupil = pupil / pupil.sum()
        self._screen = self._pupil * np.exp(1j * smooth_screen(grid, aberration, _GRAIN, medium))
        self._reflection = np.exp(2j * np.pi * np.arange(256) / 256).astype(np.complex64)
        self._brightness = count_rate / (power_fraction * NOMINAL_POWER) ** 2
        self._shot_noise = shot_noise
        # On a thread, so that working out one batch does not hold up the gates of the last.
        self._optics = ThreadPoolExecutor(1)
        # The shares of the laser's power that reach the pupil and the target. Blank at first.
        self._panel = Steps(self._optics.submit(self._shares, np.zeros(shape[1:], np.uint8)))
        self._laser = Steps(0.0)
        self._power, self._is_open = 0.0, False
        self._pulses: list[float] = []
        self._free_at, self._num_batches = 0.0, 0
        self._planned: dict[int, tuple[list[int], list[float], list[int]]] = {}
        self._chances = 0.0, 0.0
        self._delay, self._dwells = 0.0, dict[str, float]()

    def now(self) -> float:
        return (time.perf_counter() - self._began) * _CLOCK_RATE

    def play(self, count: int) -> float:
        """Returns the time at which the batch begins."""
        start = max(self.now(), self._free_at)
        missed, extra, held = self._planned.pop(self._num_batches, ([], [], []))
        self._num_batches += 1
        draws = self._faults.random((3, count))
        missed += np.flatnonzero(draws[0] < self._chances[0]).tolist()
        extra += (np.arange(count) + draws[2])[draws[1] < self._chances[1]].tolist()
        slot = 0
        for number, pattern in enumerate(self._memory[:count].copy()):
            shares = self._optics.submit(self._shares, pattern)
            self._panel.add(start + slot * self._period + self._response, shares)
            if number not in missed:
                bisect.insort(self._pulses, start + slot * self._period)
            slot += 1 + (number in held)
        for moment in extra:
            bisect.insort(self._pulses, start + moment * self._period)
        self._free_at = start + slot * self._period
        return start

    def arm(self, delay: float, dwells: Mapping[str, float]) -> None:
        self._delay, self._dwells = delay, dict(dwells)

    def gates(self, start: float, end: float) -> list[tuple[float, dict[str, float]]] | None:
        """None until they have closed. A pulse that comes while a gate is open goes unheard."""
        length = self._delay + max(self._dwells.values())
        if self.now() < end + length:
            return None
        first = bisect.bisect_left(self._pulses, start - 4 * length)
        gates, busy_until = [], -math.inf
        for pulse in self._pulses[first : bisect.bisect_right(self._pulses, end)]:
            if pulse >= busy_until - 1e-9:
                busy_until, opens = pulse + length, pulse + self._delay
                if pulse >= start:
                    values = {c: self.read(c, opens, dwell) for c, dwell in self._dwells.items()}
                    gates.append((pulse, values))
        return gates

    def read(self, channel: str, start: float, dwell: float) -> float:
        end = start + dwell
        changes = sorted(self._panel.changes(start, end) + self._laser.changes(start, end))
        mean = 0.0
        for begins, ends in pairwise([start, *changes, end]):
            power, (to_pupil, to_target) = self._laser.at(begins), self._panel.at(begins).result()
            light = power * to_pupil if channel == "power" else (power * to_target) ** 2
            mean += light * (ends - begins) / dwell if changes else light
        if channel == "power":
            return mean
        counts = self._brightness * mean * dwell
        return float(self._noise.poisson(counts)) if self._shot_noise else counts

    def write_power(self, power: float) -> None:
        self._power = power
        self._laser.add(self.now(), power * self._is_open)

    def write_shutter(self, is_open: bool) -> None:
        self._is_open = is_open
        self.write_power(self._power)

    def disturb(self, batch: int, missed: list[int], extra: list[float], held: list[int]) -> None:
        self._planned[self._num_batches + batch] = missed, extra, held

    def set_chances(self, missed: float, extra: float) -> None:
        self._chances = missed, extra

    def history(self, start: float) -> Sequence[tuple[float, float, float]]:
        rows = []
        changes = (steps.changes(start, math.inf) for steps in (self._panel, self._laser))
        for moment in sorted([start, *next(changes), *next(changes)]):
            to_pupil, to_target = self._panel.at(moment).result()
            rows.append((moment, self._laser.at(moment) * to_pupil, to_target / (to_pupil or 1)))
        return rows

    def _shares(self, pattern: Any) -> tuple[float, float]:
        """The iris passes the mean field of each tooth. `pattern` has one row of each."""
        tooth, grid = self._tooth, len(self._pupil)
        reflected = self._reflection.take(pattern)
        field = np.einsum("ijk->ij", reflected.reshape(grid, grid, tooth)) / tooth
        to_pupil = (self._pupil * (field.real**2 + field.imag**2)).sum()
        return float(to_pupil), float(abs((self._screen * field).sum()) ** 2)


def main() -> None:
    gc.disable()  # Its time line makes no cycles, and hardware does not stop to look for them.
    sys.setswitchinterval(1e-4)
    hardware = Hardware(**json.loads(sys.stdin.readline()))
    for line in sys.stdin:
        method, *arguments = json.loads(line)
        print(json.dumps([getattr(hardware, method)(*arguments), hardware.now()]), flush=True)


if __name__ == "__main__":
    main()
