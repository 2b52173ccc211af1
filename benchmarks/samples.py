"""The samples on which the auto strategy is judged, beyond the paper's media."""

import math
from typing import Any

import numpy as np

from sim_devices.bench import Target
from sim_devices.optics import Grid, ScreenSystem, System, smooth_screen, white_screen
from sim_devices.optics.screen import zernike_screen
from sim_devices.physiology import LivingSample, Physiology
from sim_devices.specimen import WAVELENGTH, Sample

from .counting import INITIAL_READS, Counter, Curve, make_system

# Coarser than in `photons`, since every Zernike read and every new base crosses the medium.
_GRIDS = {
    "white": None,
    "thin": Grid(84, 0.7, 2.2),
    "thick": Grid(96, 0.7, 2.2),
    "fluctuating": Grid(64, 0.7, 2.2),
}
# The scatterer of the simulated microscope, in radians rms and pupil diameters.
_RMS, _GRAIN = 2.5, 0.08
_RUN_READS = 2500
# The reads in which the phase decorrelates, if the speckle does so in five runs.
PERSISTENCE = 2 * _RMS**2 * 5 * _RUN_READS
LIVING = {
    "still": Physiology(),
    "pulse and calcium": Physiology(pulse=0.2, calcium=2),
    "motion": Physiology(motion=0.8),
    "decorrelation": Physiology(),
}


def make_counter(name: str, sample: str, seed: int) -> Counter:
    if name in LIVING:
        return LivingCounter(name, sample, seed)
    # Two FFTs of a screen cost less than the sum of its waves.
    return Counter(make_optics(name, seed), sample, shortcut=name in _GRIDS)


def zernike_rms(seed: int) -> float:
    """Any twenty seeds in a row cover 0.5 to 3 radians evenly."""
    return 0.5 + 2.5 * (7 * seed % 20) / 19


def make_optics(name: str, seed: int) -> System:
    if name in _GRIDS:
        return make_system(name, seed, _GRIDS[name])
    rng = np.random.default_rng(seed)
    if name == "speckle":
        return ScreenSystem(white_screen(32, rng), square=True, padding=1)
    rms = 0 if name == "perfect" else zernike_rms(seed)
    if name == "Zernike and fine":
        return ScreenSystem(zernike_screen(48, rms, rng) + smooth_screen(48, 1.0, 0.03, rng))
    return ScreenSystem(zernike_screen(48 if rms > 1.5 else 32, rms, rng))


class LivingCounter(Counter):
    """The sample lives from the start of each correction, and is scored as it is at the end.

    In "decorrelation", the speckle's intensity correlation falls to 1/e in five runs.
    """

    def __init__(self, name: str, sample: str, seed: int) -> None:
        self._name, self._seed = name, seed
        self._screen = smooth_screen(32, _RMS, _GRAIN, np.random.default_rng(seed))
        self._system = ScreenSystem(self._screen, footprint=Sample().footprint / WAVELENGTH)
        super().__init__(self._system, sample, shortcut=False)

    def correct(self, photons: float, seed: int, dims: bool = True, **options: Any) -> Curve:
        self._rng = np.random.default_rng([self._seed, 1])
        self._life, self._num_reads = self._new_life(self._rng), 0
        self._system.phase = self._screen
        self.bench.move(0, 0)
        return super().correct(photons, seed, dims, **options)

    def _new_life(self, rng: np.random.Generator) -> LivingSample:
        return LivingSample(LIVING[self._name], rng)

    def _initial(self) -> float:
        return float(np.mean([self._live() for _ in range(INITIAL_READS)]))

    def _read(self, step: Target) -> float:
        return self._live() * self.bench.read(step)

    def _live(self, every: int = 16) -> float:
        self._life.advance()
        self._num_reads += 1
        if self._num_reads % every == 0 and self._name in ("motion", "decorrelation"):
            if self._name == "decorrelation":
                kept = math.exp(-every / PERSISTENCE)
                fresh = smooth_screen(32, _RMS, _GRAIN, self._rng)
                self._system.phase = kept * self._system.phase + math.sqrt(1 - kept**2) * fresh
            self.bench.move(*self._life.shift / WAVELENGTH)
        return self._life.brightness
