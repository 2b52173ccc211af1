"""Wavefronts against each other, by interleaved reads that no offset or drift can tell apart."""

import math
import random
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..acquisition.noise import Mean, are_counts, spikes
from ..acquisition.offsets import HALF
from ..acquisition.readings import Normaliser, Row
from ..algorithm import Wavefront
from .rivals import CORRECTION, HALF_POWER

# Each frame is read twice running, so that a panel's lag cannot turn the result around.
READS_A_TURN = 2
LEAST_ROUNDS = 4

# A claim needs these odds against chance, which gets a try at every look. Keeping a correction
# needs only this many standard errors.
_CHANCE = 1e-4
_LIKELY = 1.5
# The least gain that is worth a claim, or a move of the focus.
WORTHWHILE = 1.05
# More reads are not worth their dose at this relative error.
_PRECISE = 0.04
# The hologram's own errors can make half the power give the signal of this many times as much.
HOLOGRAMS_ERROR = 1.06
# A PMT surely compresses if that shows by this many standard errors.
_BENT = 4
# The relative error of a frame's power where no photodiode measures it.
_COMPUTED_POWER = 0.02
# Sparse counts hardly scatter. Their sum is in doubt by the first number all the same, and one
# read may have up to the second without being a spike.
_DOUBTFUL_COUNTS = 2
_POSSIBLE_COUNTS = 8


class Gain(NamedTuple):
    """One wavefront's signal over another's, at equal pupil power. NaN if that one gave none.

    Attributes
    ----------
    likely
        It is probably above the hurdle.
    proven
        It is above the hurdle beyond doubt, and by at least 5 %.
    settled
        More reads would change nothing.
    """

    value: float
    error: float
    likely: bool
    proven: bool
    settled: bool


class _Rounds(NamedTuple):
    """One wavefront's signal in each round, its mean excitation and the least error of the mean."""

    signals: NDArray[np.float64]
    excitation: float
    least_error: float


def lower_bound(value: float, error: float) -> float:
    """A gain less two of its errors. They are taken on its inverse, so that it stays above 0."""
    return value**2 / (value + 2 * error) if value > 0 else value


class Comparison:
    """Rounds of reads of some named `wavefronts`, in random order against a periodic signal.

    Errors come from the scatter between rounds, so they hold whatever disturbs the signal. A few
    rounds may agree by chance, so no error is below what the scatter within each turn demands.

    Attributes
    ----------
    pupil_power
        That of the correction, over the uncorrected beam's.
    measures_power
        Whether the normaliser goes by a photodiode, and so knows each frame's power.
    first_order
        The highest order of the excitation that earlier reads suggest.
    """

    def __init__(
        self,
        wavefronts: Mapping[str, Wavefront],
        normaliser: Normaliser,
        offset: Mean,
        pupil_power: float = 1.0,
        measures_power: bool = True,
        first_order: float = 0.0,
    ) -> None:
        self.wavefronts = wavefronts
        self.normaliser = normaliser
        self.pupil_power = pupil_power
        self.measures_power = measures_power
        self.first_order = first_order
        self.num_rounds = 0
        self._offset = offset
        self._readings: dict[str, list[Row]] = {name: [] for name in wavefronts}
        self._shuffler = random.Random(0)
        self._known_rounds: dict[str, _Rounds] = {}

    @property
    def bend(self) -> Gain:
        """The correction's signal at half the power, over what is due.

        It is above 1 if the PMT compresses, and below if more photons excite the dye than declared.
        """
        if HALF_POWER not in self.wavefronts:
            return Gain(1.0, 0.0, likely=False, proven=False, settled=True)
        order = self.normaliser.nonlinearity
        due = 1 if self.measures_power else HALF**order
        gain = self.gain(HALF_POWER, CORRECTION, due * HOLOGRAMS_ERROR**order)
        return gain._replace(value=gain.value / due, error=gain.error / due)

    @property
    def highest_order(self) -> float:
        """The declared order of the excitation, or one more if half the power suggests that."""
        bend = self.bend
        is_steeper = bend.value + bend.error < math.sqrt(HALF)
        return max(self.normaliser.nonlinearity + is_steeper, self.first_order)

    @property
    def confirms_order(self) -> bool:
        """Whether half the power gives clearly what the declared order does, and no other."""
        bend = self.bend
        is_near = abs(bend.value - 1) + 2 * bend.error < 1 - math.sqrt(HALF)
        return is_near and HALF_POWER in self.wavefronts

    @property
    def unearned(self) -> float:
        """What the correction may gain by its power alone, or by being normalised for that."""
        dimmed = min(self.pupil_power, 1) if self.bend.likely else 1
        return float(((1 + self._power_error) / dimmed) ** self.normaliser.nonlinearity)

    def figure(self, over: str) -> tuple[float, float]:
        """The correction's gain as a run states it, with an error that covers the detectors too.

        A PMT that surely compresses gives a lower bound, whose error is NaN, or none for a loss.
        """
        value, error, *_ = self.gain(CORRECTION, over)
        bend = self.bend
        if bend.likely and bend.value - _BENT * bend.error > 1:
            has_gained = value > self.unearned
            return lower_bound(value, error) / self.unearned if has_gained else math.nan, math.nan
        compression = math.sqrt(max(max(0, bend.value - 1) ** 2 - bend.error**2, 0))
        power = self.normaliser.nonlinearity * self._power_error
        return value, math.hypot(error, value * compression, value * power)

    @property
    def _power_error(self) -> float:
        return 0.0 if self.measures_power else _COMPUTED_POWER

    def next_round(self) -> list[str]:
        names = self._shuffler.sample(list(self.wavefronts), len(self.wavefronts))
        return [name for name in names for _ in range(READS_A_TURN)]

    def add_round(self, names: Sequence[str], readings: Sequence[Row]) -> None:
        self.num_rounds += 1
        self._known_rounds = {}
        for name, reading in zip(names, readings, strict=True):
            self._readings[name].append(reading)

    def add_offset(self, last: Mean) -> None:
        """Take the PMT's offset from after the rounds, beside the one from before them."""
        first = self._offset
        error = math.hypot(first.error / 2, last.error / 2, (first.value - last.value) / 4)
        self._offset = Mean((first.value + last.value) / 2, error, 0)
        self._known_rounds = {}

    def signal(self, name: str) -> Mean:
        signals, excitation, least_error = self._rounds()[name]
        signal = Mean.of(signals)
        error = max(signal.error, least_error)
        return signal._replace(error=math.hypot(error, self._offset.error / excitation))

    def gain(self, name: str, over: str, hurdle: float = 1.0) -> Gain:
        """The signal of `name` over that of `over`, and whether that is above the `hurdle`."""
        from scipy.special import stdtrit

        new = self._rounds()[name]
        old = self._rounds()[over]
        high = float(new.signals.mean())
        low = float(old.signals.mean())
        freedom = max(len(new.signals) - 1, 1)
        sigmas = float(stdtrit(freedom, 1 - _CHANCE))
        # The width of Student's t, for the scatter between the rounds and within them.
        widening = math.sqrt(1 + 2 / (3 * freedom))

        def doubt(ratio: float) -> float:
            """The standard error of high - ratio * low."""
            between = Mean.of(new.signals - ratio * old.signals).error
            within = math.hypot(new.least_error, ratio * old.least_error)
            offset = self._offset.error * (1 / new.excitation - ratio / old.excitation)
            return math.hypot(max(between, within), offset)

        def exceeds(ratio: float, errors: float) -> bool:
            """Fieller's test, which holds also where the old signal is next to none."""
            return high - ratio * low > errors * doubt(ratio)

        value = high / low if low > 0 else math.nan
        error = doubt(value) / low if low > 0 else math.nan
        has_light = high > 3 * self.signal(name).error
        likely = has_light and exceeds(hurdle * (1 + 1e-3), _LIKELY * widening)
        is_sure = exceeds(hurdle, sigmas) and exceeds(hurdle * WORTHWHILE, 0)
        # Chance may make a few rounds agree, but not on twice the signal.
        proven = likely and (is_sure or exceeds(2 * hurdle, 3 * widening))
        lost = value + sigmas * error < hurdle
        is_clear = proven and error < _PRECISE * value
        settled = lost or is_clear or error < _PRECISE / 3 * value
        return Gain(value, error * widening, likely, proven, settled)

    def _rounds(self) -> dict[str, _Rounds]:
        """Those of each wavefront, less the rounds in which any read was a spike."""
        if self._known_rounds:
            return self._known_rounds
        pmt = replace(self.normaliser.pmt, dark_level=self._offset.value)
        # The size of one count in the PMT's unit, or 0 for an analog PMT.
        count = float(are_counts([r[pmt.field] for rows in self._readings.values() for r in rows]))
        sound = np.ones(self.num_rounds, dtype=bool)
        turns = {}
        for name, readings in self._readings.items():
            lights, excitations = (
                np.reshape(list(map(read, readings)), (-1, READS_A_TURN))
                for read in (pmt.light, self.normaliser.excitation)
            )
            first, second = (lights / excitations).T
            excitation = float(excitations.mean())
            # A target that moves into the focus raises both reads of a turn, and a spike only one.
            usual = 3 * np.minimum(abs(first), abs(second))
            sound &= ~spikes(
                first - second, np.maximum(usual, _POSSIBLE_COUNTS * count / excitation)
            )
            turns[name] = lights.sum(axis=1) / excitations.sum(axis=1), first - second, excitation
        sound |= sound.sum() < 2
        for name, (signals, jumps, excitation) in turns.items():
            doubt = max(float(np.linalg.norm(jumps[sound])), _DOUBTFUL_COUNTS * count / excitation)
            least_error = doubt / (READS_A_TURN * int(sound.sum()))
            self._known_rounds[name] = _Rounds(signals[sound], excitation, least_error)
        return self._known_rounds
