"""The laser's setting, the frame, the photodiode and the PMT, checked against each other."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from statistics import fmean, median

from bluesky.utils import MsgGenerator

from ..acquisition.offsets import HALF
from ..acquisition.reader import CorrectionError
from ..acquisition.readings import LASER_POWER, Reading
from ..acquisition.rig import MAX_LAG
from ..algorithm import PhaseStep, Wavefront
from ..algorithm.aperture import at_safe_power, flattened, open_share, pupil_power_range
from ..algorithm.probes import reference_of
from .comparison import HOLOGRAMS_ERROR
from .panel import PanelCheck
from .references import References, proves

# The photodiode is checked after this many measurements, or once its reading has drifted by this
# factor from what the laser's setting gave before.
_CHECK_EVERY = 64
_DISAGREEMENT = 1.15
_RECENT_MEASUREMENTS = 5
# A photodiode is stuck if half the power leaves this share of its light, this often in a row.
_STUCK = 0.95
_STUCK_TRIES = 3
_MOST_HALVINGS = 5
# With this much of its aperture open, a frame has no hot spots for the SLM to clip.
_UNCLIPPED = 0.9
# A frame is brought to the uncorrected beam's power in this many steps, within these transmissions.
_MATCHING_STEPS = 4
_TRANSMISSIONS = (0.15, 1.5)
_MATCHED = 0.02


class Sensors:
    """Watches one correction's rig, and finds the transmission at which a frame holds its power.

    Attributes
    ----------
    photodiode_gain
        What the photodiode last read of the uncorrected beam, over what the laser's setting gives.
    pmt_compresses
        Whether the PMT has been found to read less than its light.
    panel_transmission
        What makes up for a miscalibrated panel without a photodiode. It is 0 if nothing can.
    """

    def __init__(self, references: References) -> None:
        self._references = references
        self._rig = references.rig
        self._dosimeter = references.reader.dosimeter
        self._steering = references.reader.steering
        self._plain = Wavefront.uniform()
        self._transmissions: deque[float] = deque(maxlen=_RECENT_MEASUREMENTS)
        self._lights: deque[float] = deque(maxlen=_RECENT_MEASUREMENTS)
        self._checked_transmission = 1.0
        self._checked_light = self._full_light = 0.0
        self._countdown = 0
        self.photodiode_gain = self.panel_transmission = 1.0
        self.pmt_compresses = False

    @property
    def frames_set_the_power(self) -> bool:
        """False if the rig may hold its power in hardware, so that no frame halves it."""
        offsets = self._references.offset_check.offsets
        return self._rig.photodiode is None or offsets.photodiode_follows

    @property
    def base_power(self) -> float:
        """The pupil power that a base may give on this panel, over that without one."""
        if not self.panel_transmission:
            return math.inf
        return max(self._references.base_power, self._dosimeter.panel_rise)

    def begin(self, first_readings: Sequence[Reading]) -> MsgGenerator[None]:
        """Check what can be checked before the first mode."""
        self._pmt = self._rig.pmt.main
        self._checked_light = self._pmt.mean_light(first_readings)
        offsets = self._references.offset_check.offsets
        self._countdown = _CHECK_EVERY * offsets.confirmed
        if not self._dosimeter.measures_power:
            panel = PanelCheck(self._references, first_readings)
            self.panel_transmission = yield from panel.transmission()

    def watch(
        self, readings: Sequence[Reading], brightest: PhaseStep | Wavefront
    ) -> MsgGenerator[None]:
        """Take one measurement's `readings`, and check a sensor if they give cause."""
        self._countdown -= 1
        if self._dosimeter.measures_power:
            self._transmissions.append(median(map(self._transmission, readings)))
            change = median(self._transmissions) / self._checked_transmission
            if self._countdown <= 0 or max(change, 1 / change) > _DISAGREEMENT:
                self._checked_transmission = median(self._transmissions)
                yield from self.check_photodiode()
                self._check_flood(reference_of(brightest))
        self._lights.append(self._rig.pmt.main.mean_light(readings))
        if min(self._lights) > 2 * self._checked_light > 0:
            self._checked_light = min(self._lights)
            yield from self.check_pmt(reference_of(brightest))

    def check_photodiode(self) -> MsgGenerator[None]:
        """Read the uniform beam, whose power is known, and see that half shows as less."""
        self._countdown = _CHECK_EVERY
        photodiode = self._rig.photodiode
        if photodiode is None or not self._references.offset_check.offsets.photodiode_follows:
            return
        beam = self._plain
        half = beam.dimmed(HALF)
        # The last try holds each frame, since a panel that lags would pass for a stuck photodiode.
        for hold in [1] * (_STUCK_TRIES - 1) + [1 + MAX_LAG]:
            frames = [frame for frame in (beam, half, beam) for _ in range(hold)]
            held = yield from self._references.read("sensors", frames, [beam, half])
            readings = held[hold - 1 :: hold]
            first, dimmed, last = map(self._transmission, readings)
            if dimmed < _STUCK * min(first, last):
                self.photodiode_gain = min(first, last)
                self._dosimeter.photodiode_gain = min(self.photodiode_gain, 1)
                return
        raise CorrectionError(
            f"the photodiode {photodiode.device.name} is stuck: it reads "
            f"{readings[1][photodiode.main.field]:.4g} whatever the SLM passes"
        )

    def _check_flood(self, wavefront: Wavefront) -> None:
        """Give the panel up if it passes far more than any beam explains, and no laser can dim."""
        if not self._steering.can_steer and self.excess(wavefront) > 1 / HALF:
            self.panel_transmission = 0.0

    def excess(self, wavefront: Wavefront) -> float:
        """The power of the latest steps about `wavefront`, over the most that any beam explains."""
        passed = median(self._transmissions or [0]) / self.photodiode_gain
        return passed / pupil_power_range(wavefront)[1]

    def check_pmt(self, wavefront: Wavefront) -> MsgGenerator[None]:
        """Lower the laser until half the power gives `wavefront` no more signal than is due."""
        if not self.frames_set_the_power:
            return
        if open_share(wavefront) < _UNCLIPPED:
            # The SLM clips a hot spot less at half the power, which would change the focus.
            flat = flattened(wavefront, 0, wavefront.frequencies)
            wavefront = flat.dimmed(wavefront.transmission)
        steering = self._steering
        share = steering.share
        allowed = HOLOGRAMS_ERROR**self._references.nonlinearity
        sample = partial(self._half_and_full, wavefront)
        if (yield from proves(sample, allowed)) == 1:
            return
        # An offset that has drifted looks the same.
        offset = yield from self._references.offset_check.read_again()
        self._pmt = replace(self._pmt, dark_level=offset.value)
        excess = first_excess = yield from proves(sample, allowed)
        for _ in range(_MOST_HALVINGS * steering.can_steer):
            if not 1 < excess < allowed * first_excess:
                break
            yield from steering.lower(HALF)
            excess = yield from proves(sample, allowed)
        if steering.can_steer and first_excess > 1 and (excess > 1 or (yield from self._drifts())):
            # Less light is no cure, or the offset is the cause. No laser setting would lower that.
            steering.share = share
            self._checked_light = 0.0
            yield from steering.hold_for(
                (yield from self._references.read("steering", [wavefront]))
            )
        elif first_excess > 1:
            # The hologram's own errors can reach `allowed`, so the PMT is named only well beyond.
            self.pmt_compresses |= first_excess > allowed**2
            if steering.can_steer:  # The test is too coarse to trust its last step.
                yield from steering.lower(HALF)
                steering.linear_below = self._checked_light = HALF * self._full_light

    def matched(self, wavefront: Wavefront) -> MsgGenerator[tuple[Wavefront, float]]:
        """`wavefront` at the uncorrected beam's pupil power, and the share of that it comes to."""
        if not self._dosimeter.measures_power:
            return self.at_safe_power(wavefront), 1.0
        lowest, highest = _TRANSMISSIONS
        too_much: list[bool] = []
        for step in range(_MATCHING_STEPS + 1):
            targets = [self._plain, wavefront, wavefront, self._plain]
            readings = yield from self._references.read("matching", targets, [self._plain])
            first, *middle, last = map(self._transmission, readings)
            # A blank frame can only add light, so the lesser of each pair is the true one.
            measured = min(middle) / min(first, last)
            too_much.append(measured > 1)
            # A panel errs to one side. Each jump to the other shows noise, and weighs it less.
            power = measured ** (1 / (1 + sum(a != b for a, b in pairwise(too_much))))
            factor = min(max(wavefront.transmission / power, lowest), highest)
            factor /= wavefront.transmission
            if abs(factor - 1) < _MATCHED or step == _MATCHING_STEPS:
                break
            wavefront = wavefront.dimmed(factor)
        return wavefront, power

    def at_safe_power(self, wavefront: Wavefront) -> Wavefront:
        """`wavefront`, dimmed as far as any beam and this panel could need."""
        return at_safe_power(wavefront).dimmed(self.panel_transmission or 1)

    def _drifts(self) -> MsgGenerator[bool]:
        """Whether the PMT's offset has moved by more than the light of half the power."""
        offset = yield from self._references.offset_check.read_again()
        drift = abs(offset.value - self._rig.pmt.main.dark_level)
        return bool(drift > self._full_light * HALF**self._references.nonlinearity)

    def _half_and_full(self, wavefront: Wavefront) -> MsgGenerator[tuple[float, float]]:
        """The PMT's light at half the power, scaled up as the power demands, and at full power."""
        half = wavefront.dimmed(HALF)
        readings = yield from self._references.read_shuffled(
            "linearity", [wavefront, half, half, wavefront], [half]
        )
        first, *middle, last = map(self._pmt.light, readings)
        share = HALF
        if self._dosimeter.measures_power:
            powers = list(map(self._transmission, readings))
            share = (powers[1] + powers[2]) / (powers[0] + powers[3])
        order = self._references.offset_check.offsets.likely_order(self._references.nonlinearity)
        self._full_light = (first + last) / 2
        return fmean(middle) / share**order, self._full_light

    def _transmission(self, reading: Reading) -> float:
        """The photodiode's light over the uncorrected beam's at this laser setting."""
        assert self._rig.photodiode is not None
        power = self._rig.photodiode.main.light(reading) / self._dosimeter.level
        if self._steering.can_steer:
            power *= self._dosimeter.setting / reading[LASER_POWER]
        return power
