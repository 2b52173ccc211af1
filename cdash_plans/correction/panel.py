"""Whether the SLM passes the power that it is asked for, where only the PMT can tell."""

import math
from collections.abc import Sequence
from functools import partial
from statistics import fmean, pstdev

from bluesky.utils import MsgGenerator

from ..acquisition.noise import Mean, are_counts
from ..acquisition.offsets import HALF
from ..acquisition.readings import Reading
from ..algorithm import Wavefront
from .references import References, proves

# A panel is flawed if its pistons give this many times the signal of the uniform grating.
_FLAWED = 1.15
_PISTONS = (1j, -1, -1j)
_MOST_DIMMINGS = 4
# In faint light: the rounds of reads, and the standard errors by which a piston must stand out.
_FAINT_ROUNDS = 8
_CLEARLY = 5


class PanelCheck:
    """Reads the uniform beam at other pistons, all of which a correction holds.

    A miscalibrated panel passes more light at some. The dosimeter is told how much.
    """

    def __init__(self, references: References, first_readings: Sequence[Reading]) -> None:
        self._references = references
        signals = list(map(references.normaliser.signal, first_readings))
        self._noise = pstdev(signals)
        responds = references.offset_check.offsets.responds
        self._is_faint = not responds or fmean(signals) < 2 * self._noise

    def transmission(self) -> MsgGenerator[float]:
        """What makes up for the panel's error, or 0 if nothing can."""
        references = self._references
        if not references.offset_check.offsets.grating_sound:
            return 0.0
        if self._is_faint and (yield from self._one_piston_floods()):
            return 0.0
        order = references.nonlinearity
        dosimeter = references.reader.dosimeter
        dose_before = dosimeter.dose
        transmission = 1.0
        rise = yield from self._rise(transmission)
        dosimeter.panel_rise = rise ** (1 / order)
        if rise < math.inf:
            dosimeter.dose += (rise - 1) * (dosimeter.dose - dose_before)
        for _ in range(_MOST_DIMMINGS):
            transmission /= rise ** (1 / order)
            if rise == 1:
                return transmission
            if transmission < HALF:
                break
            rise = yield from self._rise(transmission)
        return 0.0

    def _rise(self, transmission: float) -> MsgGenerator[float]:
        """The mean signal of all pistons over the uniform beam's if that is surely more, or 1."""
        return proves(partial(self._all_and_beam, transmission), _FLAWED, self._noise)

    def _all_and_beam(self, transmission: float) -> MsgGenerator[tuple[float, float]]:
        readings = yield from self._read(transmission)
        first, *others, last = map(self._references.normaliser.signal, readings)
        level = (first + last) / 2
        return fmean([level, *others]), level

    def _one_piston_floods(self) -> MsgGenerator[bool]:
        """Whether one moves the PMT's reading further from the beam's than the beam itself does.

        This needs no polarity, and shows where the mean of all pistons is lost in the noise.
        """
        field = self._references.rig.pmt.main.field
        darkest = self._references.offset_check.darkest
        # Sparse counts may not have scattered at all so far.
        noise = max(self._noise, float(are_counts(darkest)))
        levels: list[float] = []
        rounds: list[list[float]] = []
        while len(rounds) < _FAINT_ROUNDS:
            first, *others, last = (each[field] for each in (yield from self._read(1.0)))
            levels.append((first + last) / 2)
            rounds.append([other - levels[-1] for other in others])
            light = abs(fmean(levels) - darkest)
            least_error = noise * math.sqrt(1.5 / len(rounds))
            for change in map(Mean.of, zip(*rounds, strict=True)) if len(rounds) > 1 else ():
                is_clear = abs(change.value) > _CLEARLY * max(change.error, least_error)
                if is_clear and abs(change.value) > light and max(light, least_error) > 0:
                    excess = abs(change.value) / max(light, least_error)
                    self._references.reader.dosimeter.dose += len(rounds) * excess
                    return True
        return False

    def _read(self, transmission: float) -> MsgGenerator[list[Reading]]:
        beam = Wavefront.uniform()
        turned = [
            Wavefront(beam.frequencies, beam.weights * piston).dimmed(transmission)
            for piston in _PISTONS
        ]
        return self._references.read_shuffled("piston", [beam, *turned, beam])
