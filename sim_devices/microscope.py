"""A simulated microscope, made of the same device classes as a real one."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cdash_plans.algorithm import Wavefront
from cdash_plans.checks import real_number, whole_number
from devices import SoftLaserPower, SoftPhotodiode, SoftPMT, SoftSLM

from .optics import Relay, ScreenSystem, smooth_screen

_NOMINAL_POWER = 20.0
_DRIFT_FRAMES = 500


class SimulatedMicroscope:
    """A two-photon microscope behind a scatterer. It sees only the frames that its SLM writes.

    Parameters
    ----------
    seed
        Fixes the scatterer, the noise and the drift.
    sample
        "layer" for a dye layer in the focal plane, or "bead" for a bead on the axis.
    aberration
        The scatterer's rms phase in radians.
    photons
        The mean count of one read before correction, at the starting power.
    shot_noise
        False gives the mean count.
    drift
        The rms of the laser's slow relative drift. It advances with each frame.
    **slm
        Passed to `SoftSLM`.

    Attributes
    ----------
    slm, pmt, photodiode, laser
        The devices. The laser starts at 20 mW with its shutter open.
    """

    def __init__(
        self,
        seed: int = 0,
        *,
        sample: str = "layer",
        aberration: float = 2.5,
        photons: float = 1000.0,
        shot_noise: bool = True,
        drift: float = 0.02,
        nonlinearity: float = 2,
        dwell: float = 0.0,
        **slm: Any,
    ) -> None:
        if sample not in ("layer", "bead"):
            raise ValueError(f'sample must be "layer" or "bead", not {sample!r}')
        streams = np.random.SeedSequence(whole_number("seed", seed, 0)).spawn(3)
        medium_rng, self._noise_rng, self._drift_rng = map(np.random.default_rng, streams)
        self._shot_noise = shot_noise
        self._drift = real_number("drift", drift, at_least=0)
        self._nonlinearity = real_number("nonlinearity", nonlinearity, at_least=1)
        self._log_drift = 0.0
        self._power = 0.0
        self._shutter_open = False

        slm = {"shape": (1152, 1920), "pattern_size": 400, "name": "slm", **slm}
        self.slm = SoftSLM(self._write_frame, **slm)
        self.pmt = SoftPMT(self._read_counts, dwell=dwell)
        self.photodiode = SoftPhotodiode(self._read_power)
        self.laser = SoftLaserPower(
            self._write_power, limits=(0, 50), write_shutter=self._write_shutter
        )

        encoding = self.slm.encoding
        grid = max(64, 2 * int(encoding.iris_radius) + 2)
        self._relay = Relay(
            encoding.pattern_size,
            encoding.pattern_center,
            encoding.iris_radius,
            grid,
            np.exp(2j * np.pi * np.arange(encoding.levels) / encoding.levels),
            encoding.grating_order * encoding.pattern_size / encoding.grating_period,
        )
        aberration = real_number("aberration", aberration, at_least=0)
        self._system = ScreenSystem(smooth_screen(grid, aberration, 0.08, medium_rng))
        offset = np.arange(2 * grid) - grid
        self._dye = np.hypot(offset[:, None], offset) <= (math.inf if sample == "layer" else 3)

        self._pupil_field = np.full((grid, grid), math.sqrt(encoding.power_fraction), np.complex64)
        photons = real_number("photons", photons, at_least=0)
        self._brightness = photons / self._fluorescence(_NOMINAL_POWER)
        self.slm.set(Wavefront.uniform()).wait()
        self.laser.set(_NOMINAL_POWER).wait()
        self.laser.shutter.put(1)

    def focus(self) -> NDArray[np.float32]:
        """Ground truth: the focal intensity, where a perfect focus of equal power peaks at 1."""
        return self._system.focus(self._pupil_field) / self._system.pupil_power(self._pupil_field)

    def _write_frame(self, frame: NDArray[Any]) -> None:
        self._pupil_field = self._relay.field(frame)
        # Here, and not in a read: the two detectors read on threads of their own, in any order.
        kick = self._drift * math.sqrt(2 / _DRIFT_FRAMES) * self._drift_rng.normal()
        self._log_drift += kick - self._log_drift / _DRIFT_FRAMES

    def _write_power(self, power: float) -> None:
        self._power = power

    def _write_shutter(self, is_open: bool) -> None:
        self._shutter_open = is_open

    def _laser_output(self) -> float:
        return self._power * self._shutter_open * math.exp(self._log_drift)

    def _fluorescence(self, power: float) -> float:
        intensity = self._system.focus(self._pupil_field)[self._dye]
        return float((intensity**self._nonlinearity).sum(dtype=float) * power**self._nonlinearity)

    def _read_counts(self) -> float:
        mean = self._brightness * self._fluorescence(self._laser_output())
        return float(self._noise_rng.poisson(mean)) if self._shot_noise else mean

    def _read_power(self) -> float:
        return self._laser_output() * self._system.pupil_power(self._pupil_field)
