"""The last look at a correction that is meant for images: its plane, its shift and its picture."""

import math
from dataclasses import replace

import numpy as np
from bluesky.utils import MsgGenerator

from ..algorithm import Wavefront, Zernike
from ..algorithm.focus import Objective
from ..algorithm.focus import Place as FocusPlace
from ..scanning.frame_scanner import WholeFrameScanner
from ..scanning.picture import Pictures, Verdict, can_show
from ..scanning.scanner import Place, Scanner
from . import wording
from .result import Correction, Outcome, Reason
from .rivals import CORRECTION
from .setup import Setup

# In radians rms of defocus: about half of a focus's length.
_OTHER_PLANE = 0.8
_FIELD_SIZE = 96


class Reviewer:
    """Reviews the corrections of one run. Only a frame scanner is quick enough for pictures.

    With `holds_plane`, as for a stack, every correction gives up its defocus. Otherwise it does so
    only if it has gone to another plane, and if the picture allows: a thin sample has no other.
    """

    def __init__(self, scanner: Scanner, *, holds_plane: bool = False) -> None:
        self.scanner = scanner
        self._holds_plane = holds_plane
        self._pictures = Pictures(scanner) if isinstance(scanner, WholeFrameScanner) else None
        self._objective = Objective.of(scanner.rig.slm_configuration)

    def review(
        self, setup: Setup, prefix: str, place: Place, correction: Correction
    ) -> MsgGenerator[Correction]:
        """`correction` with one more Zernike factor, or else rejected. The light must be on."""
        outcome = correction.outcome
        assert outcome is not None
        if outcome.shown != CORRECTION:
            return correction
        depth = own_defocus(correction.on(correction.base[len(setup.base) :]))
        back = self._objective.move(FocusPlace(-depth, 0, 0))
        phases = [Zernike({})]
        if (yield from can_show(self.scanner.rig.slm, _times(correction, back))):
            if self._holds_plane:
                phases = [back]
            elif self._pictures and abs(depth) > _OTHER_PLANE:
                phases.insert(0, back)

        phase, verdict = yield from self._choose(setup, prefix, place, correction, phases)
        outcome = _with_picture(outcome, verdict)
        if verdict.sharper:
            reason = Reason.BLURRED
            outcome = replace(
                outcome, verdict=reason.verdict, reason=reason.value, shown=verdict.sharper
            )
            return setup.result(
                correction, replace(outcome, message=wording.rejected_by_picture(outcome))
            )
        taken_out = self._objective.distance(FocusPlace(phase.coefficients.get(4, 0), 0, 0)).z
        message = wording.with_picture(outcome, abs(taken_out))
        return setup.result(_times(correction, phase), replace(outcome, message=message))

    def _choose(
        self, setup: Setup, prefix: str, place: Place, correction: Wavefront, phases: list[Zernike]
    ) -> MsgGenerator[tuple[Zernike, Verdict]]:
        """The first of `phases` that leaves the picture no worse, with the tilt that it needs."""
        if self._pictures is None:
            return phases[0], Verdict()
        laser = self.scanner.rig.laser
        if laser:
            yield from laser.set(laser.home)
        for phase in phases:
            candidate = _times(correction, phase)
            tilt, verdict = yield from self._pictures.compare(
                prefix, place, candidate, setup.rivals
            )
            if not verdict.sharper:
                break
        yield from self.scanner.park(place)
        return phase + tilt, verdict


def own_defocus(correction: Wavefront) -> float:
    """The radians rms by which a correction moves the focus from the uncorrected beam's waist.

    Its brightest point would tell the way from that beam's brightest speckle, which may lie
    micrometres from the focal plane. So this fits a defocus to the slopes of the plane waves' sum.
    """
    position = (2 * np.arange(_FIELD_SIZE) + 1) / _FIELD_SIZE - 1
    field = correction.sum_of_modes(_FIELD_SIZE) * (np.hypot(position[:, None], position) <= 1)
    defocus = Zernike({4: 1}).phase(_FIELD_SIZE)
    along = 0.0
    norm = 0.0
    for lines, shape in ((field, defocus), (field.T, defocus.T)):
        steps = lines[1:] * lines[:-1].conj()
        weights = np.abs(steps)
        slopes = np.diff(shape, axis=0)
        slopes = slopes - np.average(slopes, weights=weights)
        along += float((weights * slopes * np.angle(steps)).sum())
        norm += float((weights * slopes**2).sum())
    zernikes = (factor for factor in correction.base if isinstance(factor, Zernike))
    return along / norm + math.fsum(factor.coefficients.get(4, 0) for factor in zernikes)


def _times(wavefront: Wavefront, phase: Zernike) -> Wavefront:
    return wavefront.on((*wavefront.base, phase)) if any(phase.coefficients.values()) else wavefront


def _with_picture(outcome: Outcome, verdict: Verdict) -> Outcome:
    return replace(
        outcome,
        image_shift_y=verdict.shift_y,
        image_shift_x=verdict.shift_x,
        image_shift_left=verdict.shift_left,
        detail_gain=verdict.detail_gain,
        detail_gain_error=verdict.detail_gain_error,
    )
