"""A simulated microscope, made of the same device classes as a real one."""

import math
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cdash_plans.algorithm import Wavefront
from cdash_plans.checks import real_number, whole_number
from cdash_plans.clock import timestamp
from devices import SoftLaserPower, SoftPhotodiode, SoftPMT, SoftScanner, SoftSLM

from .defects import AttenuatorDefects, DetectorDefects, PanelDefects, Pupil
from .frames import scan
from .instruments import Galvo, GroundTruth, TrueRead
from .optics import System
from .optics.propagation import WATER
from .optics.system import Field
from .panel import Panel, grating_teeth, relay_for
from .physiology import LivingSample, Physiology
from .scene import DeepScene, FlatScene, least_grid, scatterer
from .sensors import FULL_SCALE, Photodiode, Photomultiplier
from .specimen import TISSUE_DEPTH, Sample

_NOMINAL_POWER = 20.0
_FULL_POWER = 50.0
_DRIFT_FRAMES = 500
_KEPT_READS = 2000
# In micrometres. The optics are aimed anew once the sample has moved this far.
_LEAST_MOVE = 0.02


class SimulatedMicroscope:
    """A multi-photon microscope behind a scatterer. It sees only the frames that its SLM writes.

    The sample's clock is the PMT: bleaching, dose and decorrelation advance with each read.

    Parameters
    ----------
    seed
        Fixes the scatterer, the dye, the noise and the drift.
    sample
        A `Sample`, or its kind: "layer", "bead", "beads", "volume", "cell" or "neurons".
    aberration
        The scatterer's rms phase in radians.
    low_orders
        The rms in radians of a further, smooth aberration: Zernike modes from astigmatism to
        radial order 6, which are the same all over the field.
    system
        Other optics, such as a 3D medium, in place of the screen that `aberration` and the
        sample's `persistence` and `footprint` describe. A sample with depth needs a `ScreenSystem`.
    photons
        The mean count of one read before correction, at the starting power and without defects.
    shot_noise
        False gives the mean count.
    drift
        The rms of the laser's slow relative drift. It advances with each frame.
    nonlinearity
        The number of photons that excite the dye.
    dwell
        The PMT's starting dwell. Unless it is 0, counts follow later changes of the dwell.
    pixel_dwell
        The time that the scanner spends on a pixel, in reads at the starting dwell.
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
    slm, pmt, photodiode, laser, scanner, galvo_x, galvo_y, focus_drive
        The devices. The laser starts at 20 mW with its shutter open. The focus drive makes no
        difference to a sample without depth.
    truth, specimen
        Ground truth: a readable, and the dye.
    reads
        The ground truth of the PMT's latest reads, oldest first.
    """

    def __init__(
        self,
        seed: int = 0,
        *,
        sample: Sample | str = "layer",
        aberration: float = 2.5,
        low_orders: float = 0.0,
        system: System | None = None,
        photons: float = 1000.0,
        shot_noise: bool = True,
        drift: float = 0.02,
        nonlinearity: float = 2,
        dwell: float = 0.0,
        pixel_dwell: float = 0.01,
        panel: PanelDefects | None = None,
        pupil: Pupil | None = None,
        detectors: DetectorDefects | None = None,
        attenuator: AttenuatorDefects | None = None,
        physiology: Physiology | None = None,
        shutter: bool = True,
        **slm: Any,
    ) -> None:
        sample = sample if isinstance(sample, Sample) else Sample(sample)
        pupil = pupil or Pupil()
        detectors = detectors or DetectorDefects()
        streams = np.random.SeedSequence(whole_number("seed", seed, 0)).spawn(7)
        medium_rng, noise_rng, drift_rng, dye_rng, diode_rng, amplifier_rng, life_rng = map(
            np.random.default_rng, streams
        )
        self._life = LivingSample(physiology or Physiology(), life_rng)
        self._shift = self._life.shift
        self._tube = Photomultiplier(detectors, noise_rng if shot_noise else None, amplifier_rng)
        self._diode = Photodiode(detectors, diode_rng)
        self._drift = real_number("drift", drift, at_least=0)
        self._drift_rng = drift_rng
        self._log_drift = 0.0
        self._nonlinearity = real_number("nonlinearity", nonlinearity, at_least=1)
        self._starting_dwell = dwell
        self.pixel_dwell = real_number("pixel_dwell", pixel_dwell, above=0)
        self._attenuator = attenuator or AttenuatorDefects()
        self._power = 0.0
        self._shutter_open = not shutter
        self._position = np.zeros(3)
        self._dose = 0.0
        self._exposure = 0.0
        self._peak_power = 0.0
        self._peak_laser_power = 0.0
        self._lit_power = 0.0
        self._counted_until = time.perf_counter()
        # Every device calls in on a thread of its own.
        self._lock = threading.Lock()

        slm = {
            "shape": (1152, 1920),
            "pattern_size": 400,
            "name": "slm",
            "wavelength": sample.wavelength,
            "numerical_aperture": (system or sample).numerical_aperture,
            "refractive_index": WATER,
            **slm,
        }
        self.slm = SoftSLM(self._write_frame, **slm)
        self.pmt = SoftPMT(self._read_counts, dwell=dwell)
        self.photodiode = SoftPhotodiode(self._read_power)
        self.laser = SoftLaserPower(
            self._write_power,
            limits=(0, _FULL_POWER),
            write_shutter=self._write_shutter if shutter else None,
        )
        self.focus_drive = Galvo(partial(self._scan, 0), reach=TISSUE_DEPTH, name="focus_drive")
        self.galvo_y = Galvo(partial(self._scan, 1), reach=sample.reach, name="galvo_y")
        self.galvo_x = Galvo(partial(self._scan, 2), reach=sample.reach, name="galvo_x")
        self.scanner = SoftScanner(
            self._grab,
            self._park,
            reach=sample.reach,
            pixel_dose=pixel_dwell,
            saturation=FULL_SCALE,
            timeout=600,
        )
        self.truth = GroundTruth(self._look, name="truth")
        self.reads: deque[TrueRead] = deque(maxlen=_KEPT_READS)

        encoding = self.slm.encoding
        grid = system.grid if system else least_grid(sample, grating_teeth(encoding, pupil))
        relay = relay_for(encoding, pupil, grid)
        self._panel = Panel(relay, encoding.levels, panel or PanelDefects(), pupil)
        self._system = system or scatterer(sample, grid, aberration, low_orders, medium_rng)
        kind = DeepScene if sample.has_depth else FlatScene
        self._scene = kind(sample, self._system, self._nonlinearity, dye_rng)
        self.specimen: Any = self._scene.specimen
        self._scale_light(pupil, real_number("photons", photons, at_least=0))

        self.slm.set(Wavefront.uniform()).wait()
        self.laser.set(_NOMINAL_POWER).wait()
        self.laser.shutter.put(1)

    def focus(self) -> NDArray[np.float32]:
        """Ground truth: the focal intensity, where a perfect focus of equal power peaks at 1.

        In a sample with depth it is a stack of planes, whose pitch is `specimen.voxel`.
        """
        with self._lock:
            field = self._panel.field()
            return self._scene.focus.intensity(field) / self._perfect_peak(field)

    def wait(self, reads: float) -> None:
        """Let the scatterer decorrelate in the dark for the time of `reads` reads."""
        with self._lock:
            self._advance(real_number("reads", reads, at_least=0))

    def _scale_light(self, pupil: Pupil, photons: float) -> None:
        """Set the brightness and the bleaching by the uncorrected beam at the starting power."""
        scene = self._scene
        fraction = self.slm.encoding.power_fraction
        beam = pupil.beam(self._system.pupil.shape)
        inside = beam[self._system.pupil].astype(float)
        self._beam_strehl = float(inside.mean() ** 2 / (inside**2).mean())
        uniform = (math.sqrt(fraction) * beam).astype(np.complex64)
        from_focus = photons / (1 + scene.sample.surface)
        emission = scene.specimen.emission(scene.excitation(uniform))
        if not emission:
            raise ValueError("the sample has no dye near the focus, so it cannot give `photons`")
        self._brightness = from_focus / emission
        self._surface_brightness = scene.sample.surface * from_focus / scene.at_surface(uniform)
        peak = (fraction * self._beam_strehl) ** self._nonlinearity
        self._bleach_rate = -math.log1p(-scene.sample.bleaching) / peak
        self._bleach_rate_per_second = -math.log1p(-scene.sample.bleaching_per_second) / peak

    @contextmanager
    def _changing_light(self) -> Iterator[None]:
        with self._lock:
            self._count_seconds()
            yield
            self._lit_power = self._pupil_power(self._panel.settled_field())
            self._peak_power = max(self._peak_power, self._lit_power)
            self._peak_laser_power = max(self._peak_laser_power, self._power)

    def _count_seconds(self) -> None:
        """Expose the sample to the light that has been on since the last call."""
        now = time.perf_counter()
        seconds = now - self._counted_until
        self._counted_until = now
        self._exposure += seconds * self._lit_power**self._nonlinearity
        if self._bleach_rate_per_second and self._lit_power:
            rate = self._bleach_rate_per_second * self._relative_excitation()
            excitation = self._scene.excitation(self._panel.settled_field())
            self.specimen.bleach(rate * seconds * excitation)

    def _advance(self, reads: float) -> None:
        self._system.advance(reads)
        self._life.advance(reads)
        if math.dist(self._life.shift, self._shift) > _LEAST_MOVE:
            self._shift = self._life.shift
            self._aim()

    def _write_frame(self, frame: NDArray[Any]) -> None:
        with self._changing_light():
            self._panel.write(frame)
            # Here, and not in a read: the two detectors read in any order.
            kick = self._drift * math.sqrt(2 / _DRIFT_FRAMES) * self._drift_rng.normal()
            self._log_drift += kick - self._log_drift / _DRIFT_FRAMES

    def _write_power(self, setting: float) -> None:
        with self._changing_light():
            self._power = self._attenuator.output(setting, _FULL_POWER)

    def _write_shutter(self, is_open: bool) -> None:
        with self._changing_light():
            self._shutter_open = is_open or self._attenuator.shutter_sticks

    def _scan(self, axis: int, position: float) -> None:
        with self._changing_light():
            self._position[axis] = position
            self._aim()

    def _park(self, y: float, x: float) -> None:
        self.galvo_y.set(y).wait()
        self.galvo_x.set(x).wait()

    def _grab(
        self, center: tuple[float, float], size: tuple[float, float], shape: tuple[int, int]
    ) -> NDArray[Any]:
        """The sample holds still for a frame, and then catches up on its time."""
        duration = self.pixel_dwell
        with self._changing_light():
            y, x = (
                center[n]
                - self._shift[n]
                + size[n] * ((np.arange(shape[n]) + 0.5) / shape[n] - 0.5)
                for n in range(2)
            )
            field = self._panel.field()
            exposure = duration * self._relative_excitation()
            mean = np.zeros(shape)
            if exposure:
                bleaching = self._bleach_rate * exposure
                mean += self._brightness * scan(
                    self._scene, field, self._position[0], y, x, bleaching
                )
                mean += self._surface_brightness * self._scene.at_surface(field)
                mean *= exposure * self._life.brightness
            self._dose += mean.size * duration * self._pupil_power(field) ** self._nonlinearity
            self._advance(mean.size * duration)
            self._aim()
        return self._tube.read_frame(mean, duration)

    def _aim(self) -> None:
        reach = self._scene.sample.reach
        self._scene.aim(np.clip(self._position - (0, *self._shift), -reach, reach))

    def _read_counts(self) -> float:
        dwell = self.pmt.dwell.get()
        duration = dwell / self._starting_dwell if dwell and self._starting_dwell else 1.0
        with self._lock:
            self._count_seconds()
            field = self._panel.field()
            excitation = self._scene.excitation(field)
            exposure = duration * self._relative_excitation()
            signal = exposure * self._fluorescence(field, excitation)
            power = self._pupil_power(field)
            self.reads.append(TrueRead(timestamp(), signal, power))
            mean = signal * self._life.brightness
            self._dose += duration * power**self._nonlinearity
            if self._bleach_rate:
                self.specimen.bleach(self._bleach_rate * exposure * excitation)
            self._advance(duration)
        return self._tube.read(mean, duration)

    def _read_power(self) -> float:
        with self._lock:
            power = self._pupil_power(self._panel.field())
        return self._diode.read(power)

    def _look(self) -> dict[str, float]:
        with self._lock:
            self._count_seconds()
            field = self._panel.field()
            excitation = self._scene.excitation(field)
            peak = self._scene.focus.peak(field)
            z, y, x = (peak.place * self._scene.sample.wavelength).tolist()
            return {
                "strehl": peak.intensity / self._perfect_peak(field),
                "signal": self._relative_excitation() * self._fluorescence(field, excitation),
                "pupil_power": self._pupil_power(field),
                "peak_pupil_power": self._peak_power,
                "dose": self._dose,
                "bleached": self.specimen.bleached(excitation),
                "focus_z": z,
                "focus_y": y,
                "focus_x": x,
                "laser_power": self._power,
                "peak_laser_power": self._peak_laser_power,
                "exposure": self._exposure,
            }

    def _fluorescence(self, field: Field, excitation: NDArray[Any]) -> float:
        """The mean count of a read at the starting power."""
        counts: float = self._brightness * self.specimen.emission(excitation)
        if self._surface_brightness:
            counts += self._surface_brightness * self._scene.at_surface(field)
        return counts

    def _perfect_peak(self, field: Field) -> float:
        return self._beam_strehl * float(self._system.pupil_power(field))

    def _laser_output(self) -> float:
        return self._power * self._shutter_open * math.exp(self._log_drift)

    def _relative_excitation(self) -> float:
        return float((self._laser_output() / _NOMINAL_POWER) ** self._nonlinearity)

    def _pupil_power(self, field: Field) -> float:
        return self._laser_output() * float(self._system.pupil_power(field))
