"""Wavefronts against each other, by interleaved reads that no offset or drift can tell apart."""

import math
import random
from collections.abc import Mapping, Sequence
from dataclasses import replace
from statistics import median, median_high
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..acquisition.noise import Mean, are_counts, spikes
from ..acquisition.readings import Normaliser, Row
from ..algorithm import Wavefront
from .rivals import CORRECTION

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
# Reads count as clipped if dimmer ones scatter this many times as much.
_CLIPPED = 10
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


def lower_bound(value: float, error: float) -> float:
    """A gain less two of its errors. They are taken on its inverse, so that it stays above 0."""
    return value**2 / (value + 2 * error) if value > 0 else value


class Comparison:
    """Rounds of reads of some named `wavefronts`, in random order against a periodic signal.

    Errors come from the scatter between rounds, so they hold whatever disturbs the signal.

    Attributes
    ----------
    pupil_power
        That of the correction, over the uncorrected beam's.
    compresses
        Whether the PMT is known to read less than its light at this power.
    highest_order
        The highest that the order of the excitation may be. By default it is the normaliser's.
    """

    def __init__(
        self,
        wavefronts: Mapping[str, Wavefront],
        normaliser: Normaliser,
        offset: Mean,
        pupil_power: float = 1.0,
        compresses: bool = False,
        highest_order: float | None = None,
    ) -> None:
        self.wavefronts = wavefronts
        self.normaliser = normaliser
        self.pupil_power = pupil_power
        self.compresses = compresses
        self.highest_order = highest_order or normaliser.nonlinearity
        self.num_rounds = 0
        self._offset = offset
        self._readings: dict[str, list[Row]] = {name: [] for name in wavefronts}
        self._order = random.Random(0)
        self._known_rounds: dict[str, tuple[NDArray[np.float64], float]] = {}

    @property
    def is_linear(self) -> bool:
        """False if the PMT compresses, or if it clips the correction's reads.

        Clipped reads scatter far less than dimmer ones, which those of a linear detector never do.
        """
        if self.compresses or self.num_rounds < LEAST_ROUNDS:
            return not self.compresses
        field = self.normaliser.pmt.field
        jitter = {
            name: median_high(
                abs(a[field] - b[field]) for a, b in zip(rows[::2], rows[1::2], strict=True)
            )
            for name, rows in self._readings.items()
        }
        own = jitter.pop(CORRECTION) + self._one_count
        rival = min(jitter, key=lambda name: self.signal(name).value)
        is_steady = _CLIPPED * own < median(jitter.values())
        return not (is_steady and self.gain(CORRECTION, rival).proven)

    @property
    def unearned(self) -> float:
        """What normalising alone may give a dimmer correction, if the PMT is not linear."""
        dimmed = 1 if self.is_linear else min(self.pupil_power, 1)
        return float(dimmed**-self.normaliser.nonlinearity)

    def next_round(self) -> list[str]:
        names = self._order.sample(list(self.wavefronts), len(self.wavefronts))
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
        signals, excitation = self._rounds()[name]
        signal = Mean.of(signals)
        error = max(signal.error, self._least_error(signals, excitation))
        return signal._replace(error=math.hypot(error, self._offset.error / excitation))

    def gain(self, name: str, over: str, hurdle: float = 1.0) -> Gain:
        """The signal of `name` over that of `over`, and whether that is above the `hurdle`."""
        from scipy.special import stdtrit

        new, new_excitation = self._rounds()[name]
        old, old_excitation = self._rounds()[over]
        high = float(new.mean())
        low = float(old.mean())
        # The standard error of high * (low's error) - low * (high's error), which is 0 for all that
        # changes both alike. Each ratio's error follows from it.
        scatter = math.hypot(
            max(
                Mean.of(high * old - low * new).error,
                abs(high) * self._least_error(old, old_excitation),
                abs(low) * self._least_error(new, new_excitation),
            ),
            self._offset.error * (high / old_excitation - low / new_excitation),
        )
        value = high / low if low > 0 else math.nan
        error = scatter / low**2 if low > 0 else math.nan
        sigmas = float(stdtrit(max(len(new) - 1, 1), 1 - _CHANCE))
        # A few rounds may scatter little by chance. This is the width of Student's t.
        freedom = max(len(new) - 1, 3)
        widening = math.sqrt(freedom / (freedom - 2))
        likely = proven = False
        if high > 3 * self.signal(name).error:
            # By the inverse ratio, which stays well-behaved where the old signal is next to none.
            inverse = hurdle * low / high
            inverse_error = hurdle * scatter / high**2
            likely = inverse + _LIKELY * widening * inverse_error < 1 - 1e-3
            is_sure = inverse + sigmas * inverse_error < 1 >= inverse * WORTHWHILE
            # Chance may make a few rounds agree, but not on twice the signal.
            proven = likely and (is_sure or inverse + 3 * widening * inverse_error < 1 / 2)
        lost = value + sigmas * error < hurdle
        is_clear = proven and error < _PRECISE * value
        settled = lost or is_clear or error < _PRECISE / 3 * value
        return Gain(value, error * widening, likely, proven, settled)

    def _least_error(self, signals: NDArray[np.float64], excitation: float) -> float:
        return _DOUBTFUL_COUNTS * self._one_count / (excitation * READS_A_TURN * len(signals))

    @property
    def _one_count(self) -> float:
        """The size of one count in the PMT's unit, or 0 for an analog PMT."""
        field = self.normaliser.pmt.field
        return float(are_counts([row[field] for rows in self._readings.values() for row in rows]))

    def _rounds(self) -> dict[str, tuple[NDArray[np.float64], float]]:
        """Each wavefront's signal in the rounds without a spike, and its mean excitation."""
        if self._known_rounds:
            return self._known_rounds
        pmt = replace(self.normaliser.pmt, dark_level=self._offset.value)
        sound = np.ones(self.num_rounds, dtype=bool)
        found = {}
        possible = _POSSIBLE_COUNTS * self._one_count
        for name, readings in self._readings.items():
            lights = np.array(list(map(pmt.light, readings)))
            excitations = np.array(list(map(self.normaliser.excitation, readings)))
            signals = lights / excitations
            usual = 3 * abs(float(np.median(signals)))
            wild = spikes(signals, max(usual, possible / float(excitations.mean())))
            sound &= ~wild.reshape(-1, READS_A_TURN).any(axis=1)
            turns = lights.reshape(-1, READS_A_TURN), excitations.reshape(-1, READS_A_TURN)
            found[name] = turns[0].sum(axis=1) / turns[1].sum(axis=1), float(excitations.mean())
        sound |= sound.sum() < 2
        self._known_rounds = {name: (each[sound], mean) for name, (each, mean) in found.items()}
        return self._known_rounds
