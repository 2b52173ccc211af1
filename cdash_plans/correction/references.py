"""Reads of whole wavefronts, as opposed to the phase steps of a mode."""

import dataclasses
import math
import random
from collections.abc import Callable, Sequence
from statistics import median

from bluesky.utils import MsgGenerator

from ..acquisition.noise import Mean
from ..acquisition.offset_check import OffsetCheck
from ..acquisition.reader import CheckedReader
from ..acquisition.readings import LASER_POWER, Normaliser, Reading, setting_of
from ..acquisition.rig import Rig
from ..algorithm import Wavefront
from .columns import CorrectionStreams
from .setup import Setup

FIRST_READS = 10
# A suspicion must hold for the first number of rounds, and is given up after the second.
_ROUNDS_OF_PROOF = (5, 10)
_SIGMAS_OF_PROOF = 4


class References:
    """Takes those reads for one correction, and stores them all in its stream `reference`.

    Attributes
    ----------
    normaliser, mode_normaliser
        Turn these reads and the modes' into signals, once `begin` has read the uncorrected beam.
    base_power
        The pupil power with the base over that without, as far as a photodiode has shown it.
    """

    normaliser: Normaliser
    mode_normaliser: Normaliser

    def __init__(self, rig: Rig, setup: Setup, prefix: str) -> None:
        self.rig = rig
        self._setup = setup
        self.base_power = 1.0
        self._shuffler = random.Random(0)
        self.nonlinearity = order = setup.settings.nonlinearity
        self.reader = CheckedReader(rig, order, setup.caps.max_signal, prefix)
        self.streams = CorrectionStreams(rig, prefix)
        self.offset_check = OffsetCheck(rig, order, prefix, self.reader.dosimeter)
        if setup.history:
            self.reader.dosimeter.dose = setup.history.dose
            self.reader.elapsed = setup.history.elapsed

    def begin(self, uncorrected: Wavefront) -> MsgGenerator[list[Reading]]:
        """Find the offsets, read the `uncorrected` beam, and fix the units by it."""
        rig = self.rig
        dosimeter = self.reader.dosimeter
        offsets = yield from self.offset_check.measure(uncorrected)
        dosimeter.measures_power = offsets.photodiode_follows or offsets.confirmed
        readings = yield from self.read("before", [uncorrected] * FIRST_READS)
        normaliser = Normaliser.at_power_of(readings, rig.pmt.main, rig.monitor, self.nonlinearity)
        dosimeter.level = normaliser.level
        if self.reader.steering.can_steer:
            # A power that was set in a pause so far is the one to go by.
            dosimeter.setting = readings[-1][LASER_POWER]
            self.reader.steering.share = 1.0
        if history := self._setup.history:
            dosimeter.setting *= history.monitor_level / normaliser.level
            dosimeter.level = history.monitor_level
            normaliser = dataclasses.replace(normaliser, level=history.monitor_level)
        if uncorrected.base and rig.photodiode and dosimeter.measures_power:
            # A base may change the pupil power, and what the user chose is the power without it.
            plain = yield from self.read("matching", [Wavefront.uniform()] * 3)
            photodiode = rig.photodiode.main
            with_base, without = (
                median(photodiode.light(reading) / setting_of(reading) for reading in each)
                for each in (readings, plain)
            )
            self.base_power = with_base / without
            dosimeter.level /= self.base_power
        self.normaliser = normaliser
        self.mode_normaliser = self._setup.for_modes(normaliser, readings)
        return readings

    def read(
        self, shown: str | Sequence[str], targets: Sequence[object], dim: Sequence[object] = ()
    ) -> MsgGenerator[list[Reading]]:
        """Read each of `targets`, and store the reads under the name or the names `shown`."""
        readings = yield from self.reader.measure(targets, dim)
        names = [shown] * len(readings) if isinstance(shown, str) else shown
        yield from self.streams.emit_reference(names, readings)
        return readings

    def read_shuffled(
        self, shown: str, targets: Sequence[object], dim: Sequence[object] = ()
    ) -> MsgGenerator[list[Reading]]:
        """As `read`, but in a random order, with which no pulse can keep step."""
        order = self._shuffler.sample(range(len(targets)), len(targets))
        readings = yield from self.read(shown, [targets[index] for index in order], dim)
        return [readings[order.index(index)] for index in range(len(targets))]

    def mean_signal(self, readings: Sequence[Reading]) -> Mean:
        return Mean.of(list(map(self.normaliser.signal, readings)))


def proves(
    sample: Callable[[], MsgGenerator[tuple[float, float]]], factor: float, noise: float = 0.0
) -> MsgGenerator[float]:
    """The ratio of the two figures that `sample` reads, if it is surely above `factor`, or else 1.

    A sound rig mostly ends this after one round, and a pulse or a transient does not last. Where
    a read's `noise` is known, two rounds at twice the factor are enough, which spares the sample.
    """
    pairs: list[tuple[float, float]] = []
    while len(pairs) < _ROUNDS_OF_PROOF[1]:
        pairs.append((yield from sample()))
        excess = Mean.of([high - factor * abs(low) for high, low in pairs])
        if excess.value <= 0:
            break
        least = min(high - 2 * factor * abs(low) for high, low in pairs)
        is_gross = len(pairs) > 1 and least > _SIGMAS_OF_PROOF * noise > 0
        is_sure = excess.value > _SIGMAS_OF_PROOF * excess.error
        if is_gross or (is_sure and len(pairs) >= _ROUNDS_OF_PROOF[0]):
            high, low = map(sum, zip(*pairs, strict=True))
            return high / low if low > 0 else math.inf
    return 1.0
