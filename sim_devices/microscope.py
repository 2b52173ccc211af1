"""A simulated microscope, made of the same device classes as a real one."""

import math
import threading
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cdash_plans.algorithm import Wavefront
from cdash_plans.checks import real_number, whole_number
from devices import SoftLaserPower, SoftPhotodiode, SoftPMT, SoftSLM

from .defects import AttenuatorDefects, DetectorDefects, PanelDefects, Pupil
from .instruments import Galvo, GroundTruth
from .optics import Decorrelation, ScreenSystem, System, smooth_screen
from .optics.system import Field
from .panel import Panel, relay_for
from .physiology import LivingSample, Physiology, wander
from .specimen import SCAN_RANGE, WAVELENGTH, Sample, Specimen

_NOMINAL_POWER = 20.0
_FULL_POWER = 50.0
_DRIFT_FRAMES = 500
_OFFSET_READS = 2000
# In micrometres. The optics are aimed anew once the sample has moved this far.
_LEAST_MOVE = 0.02
_GRAIN = 0.08


class SimulatedMicroscope:
    """A two-photon microscope behind a scatterer. It sees only the frames that its SLM writes.

    The sample's clock is the PMT: bleaching, dose and decorrelation advance with each read.

    Parameters
    ----------
    seed
        Fixes the scatterer, the beads, the noise and the drift.
    sample
        A `Sample`, or its kind: "layer", "bead" or "beads".
    aberration
        The scatterer's rms phase in radians.
    system
        Other optics, such as a 3D medium, in place of the screen that `aberration` and the
        sample's `persistence` and `footprint` describe.
    photons
        The mean count of one read before correction, at the starting power and without defects.
    shot_noise
        False gives the mean count.
    drift
        The rms of the laser's slow relative drift. It advances with each frame.
    dwell
        The PMT's starting dwell. Unless it is 0, counts follow later changes of the dwell.
    panel, pupil, detectors, attenuator
        Defects, which the devices know nothing of. The optics are aligned once, and do not
        follow `slm.reconfigure`.
    physiology
        The pulse, calcium transients and motion of a living sample.
    shutter
        False gives a laser with an attenuator alone.
    **slm
        Passed to `SoftSLM`.

    Attributes
    ----------
    slm, pmt, photodiode, laser, galvo_x, galvo_y
        The devices. The laser starts at 20 mW with its shutter open.
    truth, specimen
        Ground truth: a readable, and the dye.
    """

    def __init__(
        self,
        seed: int = 0,
        *,
        sample: Sample | str = "layer",
        aberration: float = 2.5,
        system: System | None = None,
        photons: float = 1000.0,
        shot_noise: bool = True,
        drift: float = 0.02,
        nonlinearity: float = 2,
        dwell: float = 0.0,
        panel: PanelDefects | None = None,
        pupil: Pupil | None = None,
        detectors: DetectorDefects | None = None,
        attenuator: AttenuatorDefects | None = None,
        physiology: Physiology | None = None,
        shutter: bool = True,
        **slm: Any,
    ) -> None:
        sample = sample if isinstance(sample, Sample) else Sample(sample)
        streams = np.random.SeedSequence(whole_number("seed", seed, 0)).spawn(7)
        medium_rng, self._noise_rng, self._drift_rng, bead_rng, self._diode_rng = map(
            np.random.default_rng, streams[:5]
        )
        self._amplifier_rng, life_rng = map(np.random.default_rng, streams[5:])
        self._life = LivingSample(physiology or Physiology(), life_rng)
        self._shift = self._life.shift
        self._offset_drift = 0.0
        self._shot_noise = shot_noise
        self._drift = real_number("drift", drift, at_least=0)
        self._nonlinearity = real_number("nonlinearity", nonlinearity, at_least=1)
        self._starting_dwell = dwell
        self._detectors = detectors or DetectorDefects()
        self._attenuator = attenuator or AttenuatorDefects()
        self._log_drift = self._power = self._dose = self._peak_power = 0.0
        self._shutter_open = not shutter
        self._position = [0.0, 0.0]
        # Every device calls in on a thread of its own.
        self._lock = threading.Lock()

        slm = {"shape": (1152, 1920), "pattern_size": 400, "name": "slm", **slm}
        self.slm = SoftSLM(self._write_frame, **slm)
        self.pmt = SoftPMT(self._read_counts, dwell=dwell)
        self.photodiode = SoftPhotodiode(self._read_power)
        self.laser = SoftLaserPower(
            self._write_power,
            limits=(0, _FULL_POWER),
            write_shutter=self._write_shutter if shutter else None,
        )
        self.galvo_y = Galvo(partial(self._scan, 0), reach=SCAN_RANGE, name="galvo_y")
        self.galvo_x = Galvo(partial(self._scan, 1), reach=SCAN_RANGE, name="galvo_x")
        self.truth = GroundTruth(self._look, name="truth")

        encoding = self.slm.encoding
        relay = relay_for(encoding, pupil or Pupil(), system.grid if system else None)
        self._panel = Panel(relay, encoding.levels, panel or PanelDefects())
        self._system = system or _screen(relay.grid, aberration, sample, medium_rng)
        uniform = np.full((relay.grid,) * 2, math.sqrt(encoding.power_fraction), np.complex64)
        excitation = self._excitation(uniform)
        self.specimen = Specimen(sample, len(excitation), self._system.pixel * WAVELENGTH, bead_rng)
        photons = real_number("photons", photons, at_least=0)
        self._brightness = photons / self.specimen.emission(excitation)
        self._bleach_rate = -math.log1p(-sample.bleaching) / encoding.power_fraction**nonlinearity

        self.slm.set(Wavefront.uniform()).wait()
        self.laser.set(_NOMINAL_POWER).wait()
        self.laser.shutter.put(1)

    def focus(self) -> NDArray[np.float32]:
        """Ground truth: the focal intensity, where a perfect focus of equal power peaks at 1."""
        with self._lock:
            field = self._panel.field()
            return self._system.focus(field) / float(self._system.pupil_power(field))

    def wait(self, reads: float) -> None:
        """Let the scatterer decorrelate in the dark for the time of `reads` reads."""
        with self._lock:
            self._advance(real_number("reads", reads, at_least=0))

    def _advance(self, reads: float) -> None:
        self._system.advance(reads)
        self._life.advance(reads)
        if math.dist(self._life.shift, self._shift) > _LEAST_MOVE:
            self._shift = self._life.shift
            self._aim()

    def _write_frame(self, frame: NDArray[Any]) -> None:
        with self._lock:
            self._panel.write(frame)
            # Here, and not in a read: the two detectors read in any order.
            kick = self._drift * math.sqrt(2 / _DRIFT_FRAMES) * self._drift_rng.normal()
            self._log_drift += kick - self._log_drift / _DRIFT_FRAMES
            self._note_peak()

    def _write_power(self, setting: float) -> None:
        with self._lock:
            self._power = self._attenuator.output(setting, _FULL_POWER)
            self._note_peak()

    def _write_shutter(self, is_open: bool) -> None:
        with self._lock:
            self._shutter_open = is_open
            self._note_peak()

    def _scan(self, axis: int, position: float) -> None:
        with self._lock:
            self._position[axis] = position
            self._aim()

    def _aim(self) -> None:
        y, x = np.clip(self._position - self._shift, -SCAN_RANGE, SCAN_RANGE).tolist()
        self._system.aim(y / WAVELENGTH, x / WAVELENGTH)
        self.specimen.aim(y, x)

    def _read_counts(self) -> float:
        dwell = self.pmt.dwell.get()
        duration = dwell / self._starting_dwell if dwell and self._starting_dwell else 1.0
        with self._lock:
            field = self._panel.field()
            excitation, exposure = self._excitation(field), duration * self._relative_excitation()
            mean = self._brightness * exposure * self.specimen.emission(excitation)
            mean *= self._life.brightness
            self._dose += duration * self._pupil_power(field) ** self._nonlinearity
            if self._bleach_rate:
                self.specimen.bleach(self._bleach_rate * exposure * excitation)
            self._advance(duration)
        mean += duration * self._detectors.pmt_dark
        if self._shot_noise:
            return self._amplify(round(self._detectors.compress(self._noise_rng.poisson(mean))))
        return self._amplify(self._detectors.compress(mean))

    def _amplify(self, counts: float) -> float:
        defects, rng = self._detectors, self._amplifier_rng
        drift, time = defects.offset_drift, 1 / _OFFSET_READS
        self._offset_drift = wander(self._offset_drift, drift, time, rng.normal())
        counts += defects.spike_height * (rng.random() < defects.spike_rate)
        return float(defects.pmt_offset + self._offset_drift + defects.pmt_polarity * counts)

    def _read_power(self) -> float:
        with self._lock:
            power = self._pupil_power(self._panel.field())
        noise = self._detectors.photodiode_noise * self._diode_rng.normal()
        return power + self._detectors.photodiode_dark + noise

    def _look(self) -> dict[str, float]:
        with self._lock:
            field = self._panel.field()
            excitation = self._excitation(field)
            emission = self.specimen.emission(excitation)
            return {
                "strehl": self._system.strehl(field),
                "signal": self._brightness * self._relative_excitation() * emission,
                "pupil_power": self._pupil_power(field),
                "peak_pupil_power": self._peak_power,
                "dose": self._dose,
                "bleached": self.specimen.bleached(excitation),
            }

    def _laser_output(self) -> float:
        return self._power * self._shutter_open * math.exp(self._log_drift)

    def _relative_excitation(self) -> float:
        return float((self._laser_output() / _NOMINAL_POWER) ** self._nonlinearity)

    def _excitation(self, field: Field) -> NDArray[Any]:
        return self._system.focus(field) ** self._nonlinearity

    def _pupil_power(self, field: Field) -> float:
        return self._laser_output() * float(self._system.pupil_power(field))

    def _note_peak(self) -> None:
        self._peak_power = max(self._peak_power, self._pupil_power(self._panel.settled_field()))


def _screen(grid: int, aberration: float, sample: Sample, rng: np.random.Generator) -> System:
    rms = real_number("aberration", aberration, at_least=0)
    draw = partial(smooth_screen, grid, rms, _GRAIN, rng)
    changing = None if sample.persistence is None else Decorrelation(sample.persistence, draw)
    return ScreenSystem(draw(), footprint=sample.footprint / WAVELENGTH, decorrelation=changing)
