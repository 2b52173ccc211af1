"""Whether the signal pulses, at what rate, and in which order the frames are then best read."""

import functools
from collections import deque

import numpy as np
from numpy.typing import NDArray

from .pulse import Pulse, least_disturbed

# In radians a read. A faster pulse looks like one of these.
_RATES = np.pi * (np.arange(64) + 0.5) / 64
# So many measurements are searched, and a pulse is taken to keep its beat over so many.
_SEARCHED = 128
_IN_STEP = 6
_REVIEW_EVERY = _SEARCHED // 8
# In standard errors, the agreement that shows a pulse, and that below which it has gone.
_FOUND = 4
_GONE = _FOUND / 2
# Of a usual heartbeat's variance: what falls out of step with each radian, its overtone, and noise.
_IRREGULARITY = 0.01
_OVERTONE = 0.05
_NOISE = 0.03
_NUM_ORDERS = 200
# From this many frames on, three more reads gain nothing, and finding their order takes long.
_TOO_MANY_FRAMES = 16


class PulseWatch:
    """A pulse keeps its beat from one measurement to the next, and the modes' weights have none.

    Attributes
    ----------
    rate
        In radians a read, or 0 while no pulse does more harm than the noise.
    """

    def __init__(self) -> None:
        # For each measurement: the spectrum of its reads' changes, their number and their variance.
        self._changes: deque[tuple[NDArray[np.complex128], int, float]] = deque(maxlen=_SEARCHED)
        self._phases = np.ones(len(_RATES), dtype=np.complex128)
        self._num_noted = 0
        self.rate = 0.0

    def note(self, reads: NDArray[np.float64], noise: float) -> None:
        """Take one measurement's reads, and the variance of a read over its signal's square."""
        changes = (reads[1:] - reads[:-1]) * (len(reads) / (reads.sum() or 1))
        variance = float(changes @ changes) / len(changes)
        # All count alike, or the few strong modes would drown the pulse.
        spectrum = changes / (variance**0.5 or 1) @ _phasors(len(changes)) * self._phases
        self._changes.append((spectrum, len(changes), variance))
        self._phases *= _phasors(len(reads) + 1)[-1]
        self._num_noted += 1
        if self._num_noted % _REVIEW_EVERY == 0:
            self._review(noise)

    def _review(self, noise: float) -> None:
        if len(self._changes) <= _IN_STEP + _FOUND**2:
            return
        spectra, counts, variances = map(np.array, zip(*self._changes, strict=True))
        sums = spectra.cumsum(axis=0)
        earlier = sums[_IN_STEP:-1] - sums[: -_IN_STEP - 1]
        agreements = (spectra[_IN_STEP + 1 :] * earlier.conj()).real
        line = agreements.sum(axis=0).argmax()
        agreement = agreements[:, line]
        is_known = self.rate and abs(_RATES[line] - self.rate) * _IN_STEP < 1
        is_real = agreement.sum() > (_GONE if is_known else _FOUND) * np.linalg.norm(agreement)
        share = 2 * agreement.mean() / (_IN_STEP * counts.mean() ** 2)
        self.rate = (
            float(_RATES[line]) if is_real and share * np.median(variances) > noise / 4 else 0.0
        )

    def pulse(self, num_frames: int, num_reads: int) -> Pulse | None:
        """How to read a trial's frames, unless it has as many reads as that would take anyway."""
        helps = self.rate and num_reads < num_frames + 3 < _TOO_MANY_FRAMES + 3
        return _best_order(self.rate, num_frames) if helps else None


@functools.cache
def _phasors(num_reads: int) -> NDArray[np.complex128]:
    return np.exp(1j * np.outer(np.arange(num_reads), _RATES))


@functools.cache
def _best_order(rate: float, num_frames: int) -> Pulse:
    reads = np.arange(num_frames + 3)
    rng = np.random.default_rng(0)
    angles = rate * np.abs(reads[:, None] - reads)
    covariance = np.exp(-_IRREGULARITY * angles) * np.cos(angles) + _OVERTONE * np.cos(2 * angles)
    covariance += _NOISE * np.eye(len(reads))
    frames = ([*range(num_frames), *rng.integers(num_frames, size=3)] for _ in range(_NUM_ORDERS))
    pulses = [Pulse(rate, tuple(rng.permutation(each).tolist())) for each in frames]
    return least_disturbed(pulses, covariance)
