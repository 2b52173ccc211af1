"""What a heartbeat costs each strategy, on fast and slow SLMs."""

import itertools
import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from sim_devices.physiology import LivingSample, Physiology, wander

from .auto import AUTO, FIRST_SEED
from .samples import LivingCounter

_PHOTONS, _SWING = 100, 0.2
_READ_TIMES = (0.004, 0.017, 0.033, 0.049)
_STRATEGIES = {"auto": AUTO, "adaptive": {"strategy": "adaptive"}, "plain": {}}


class UnevenHeart(LivingSample):
    """Its beats differ by 5 %, its rate wanders by as much, and it has an overtone of 30 %."""

    _haste = 0.0

    @property
    def brightness(self) -> float:
        return 1 + self._physiology.pulse * (math.sin(self._beat) + 0.3 * math.sin(2 * self._beat))

    def advance(self, reads: float = 1) -> None:
        super().advance(reads)
        beats = reads * self._physiology.read_time * self._physiology.pulse_rate
        self._haste = wander(self._haste, 0.05, beats / 10, self._rng.normal())
        self._beat += math.tau * (beats * self._haste + 0.05 * beats**0.5 * self._rng.normal())


class PulsingCounter(LivingCounter):
    def __init__(self, heart: type[LivingSample], physiology: Physiology, seed: int) -> None:
        self._heart, self._physiology = heart, physiology
        super().__init__("still", "bead", seed)

    def _new_life(self, rng: np.random.Generator) -> LivingSample:
        return self._heart(self._physiology, rng)


def ends(job: tuple[tuple[type[LivingSample], Physiology], int]) -> list[float]:
    life, seed = job
    with threadpool_limits(1):
        counter = PulsingCounter(*life, seed)
        return [counter.correct(_PHOTONS, seed, **each).signal[-1] for each in _STRATEGIES.values()]


def main(out: Path, quick: bool) -> None:
    lives = [(LivingSample, Physiology())] + [
        (heart, Physiology(pulse=_SWING, read_time=seconds))
        for heart in (LivingSample, UnevenHeart)
        for seconds in _READ_TIMES
    ]
    seeds = range(FIRST_SEED, FIRST_SEED + (2 if quick else 10))
    work = list(itertools.product(lives, seeds))
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        results = list(tqdm(pool.map(ends, work), total=len(work)))
    still, *pulsing = np.reshape(results, (len(lives), len(seeds), -1)).mean(axis=1)
    print(f"Final signals of {', '.join(_STRATEGIES)} on a still bead: {still.round(2)}")
    for (heart, life), signals in zip(lives[1:], pulsing, strict=True):
        kind, pace = "uneven" if heart is UnevenHeart else "even", life.read_time * 1e3
        print(f"{kind} pulse, {pace:.0f} ms a read: {(signals / still).round(2)} of that")
