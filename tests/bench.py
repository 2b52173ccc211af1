"""A small optical bench behind the soft devices, in plain NumPy and apart from the simulator."""

import numpy as np

from cdash_plans import cdash
from cdash_plans.algorithm import PhaseStep
from cdash_plans.algorithm.probes import linked
from devices import SoftLaserPower, SoftPhotodiode, SoftPMT, SoftSLM

SIZE, PERIOD = 32, 4
# What a run reads for its offsets, on this bench: 8 lit, 24 at half the power and 32 dark.
OFFSET_READS = 64
PLAIN = {"strategy": "plain", "num_modes": 9, "num_iterations": 2}
WINDOW = np.s_[4:36, 8:40]


def phase_screen(seed, rms=1.5):
    rng = np.random.default_rng(seed)
    cycles = np.fft.fftfreq(SIZE, 1 / SIZE)
    blur = np.exp(-(cycles[:, None] ** 2 + cycles**2) / 2)
    phase = np.fft.ifft2(np.fft.fft2(rng.normal(size=(SIZE, SIZE))) * blur).real
    return rms * phase / phase.std()


class Bench:
    """A point target behind a phase screen, without noise.

    `hooks[device](call_number)` runs in each driver call; what it returns replaces a reading.
    """

    def __init__(self, seed=1, *, rms=1.5, gain=1e4, shutter=True, power=10, pmt=(), **options):
        self.screen = np.exp(1j * phase_screen(seed, rms))
        self.gain = gain
        self.frames, self.powers, self.shutter_moves = [], [], []
        self.power, self.is_open, self.laser_health = 10, not shutter, 1.0
        self.hooks = {}
        self.calls = dict.fromkeys(("slm", "pmt", "photodiode", "laser", "shutter"), 0)
        self.field = np.ones((SIZE, SIZE))
        in_one_message = options.pop("in_one_message", True)
        limits = options.pop("limits", (0, 50))
        timing = {"timeout": options.pop("timeout", 5)}
        slm = {"pattern_size": SIZE, "grating_period": PERIOD, **timing, **options}
        self.slm = SoftSLM(self.write_frame, shape=(40, 48), name="slm", **slm)
        if not in_one_message:  # As the plans drive a device of someone else's.
            self.slm.acquisition_for = lambda *_: None
        self.pmt = SoftPMT(self.read_counts, name="pmt", **timing, **dict(pmt))
        self.photodiode = SoftPhotodiode(self.read_power, name="photodiode", **timing)
        self.laser = SoftLaserPower(
            self.write_power,
            limits=limits,
            write_shutter=self.write_shutter if shutter else None,
            name="laser",
            **timing,
        )
        if power is not None:
            self.laser.set(power).wait()
        self.laser.shutter.put(1)

    def plan(self, plan=cdash, **options):
        devices = {"photodiode": self.photodiode, "laser": self.laser}
        return plan(self.pmt, self.slm, **PLAIN | devices | options)

    @property
    def light(self):
        """The laser's output, relative to the start."""
        return self.power / 10 * self.is_open * self.laser_health

    @property
    def transmission(self):
        return float(np.mean(np.abs(self.field) ** 2))

    def signal(self):
        return self.gain * float(np.abs(np.mean(self.field * self.screen)) ** 2 * self.light) ** 2

    def _hook(self, device):
        self.calls[device] += 1
        return self.hooks.get(device, lambda _: None)(self.calls[device])

    def write_frame(self, frame):
        self._hook("slm")
        self.frames.append(frame)
        cycles = np.fft.fftfreq(SIZE, 1 / SIZE)
        iris = np.hypot(cycles[:, None], cycles) < SIZE / PERIOD / 2
        self.field = np.fft.ifft2(np.fft.fft2(np.exp(2j * np.pi / 256 * frame[WINDOW])) * iris)

    def read_counts(self):
        replaced = self._hook("pmt")
        return self.signal() if replaced is None else replaced

    def read_power(self):
        replaced = self._hook("photodiode")
        return self.light * self.transmission if replaced is None else replaced

    def write_power(self, power):
        self._hook("laser")
        self.powers.append(power)
        self.power = power

    def write_shutter(self, is_open):
        self._hook("shutter")
        self.shutter_moves.append(is_open)
        self.is_open = is_open


def linked_steps(reference, mode, test_fraction, phases):
    """The phase steps of one of `reference`'s modes."""
    frequency = tuple(reference.frequencies[mode].tolist())
    return linked([PhaseStep(reference, frequency, test_fraction, phase) for phase in phases])
