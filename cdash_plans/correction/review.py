"""The last look at a correction that is meant for images: its plane, its shift and its picture."""

from dataclasses import replace

from bluesky.utils import MsgGenerator

from ..algorithm import Wavefront, Zernike
from ..algorithm.focus import Objective, focus_shift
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

    def most_dose(self, setup: Setup) -> float:
        """What the review of a correction may cost, in reads."""
        if self._pictures is None:
            return 0.0
        return self._pictures.most_dose(self._side(setup), len(setup.rivals))

    def _side(self, setup: Setup) -> int:
        """That of the pictures in pixels, or 0 for none."""
        return self._pictures.side(setup.caps.max_dose, len(setup.rivals)) if self._pictures else 0

    def review(
        self, setup: Setup, prefix: str, place: Place, correction: Correction
    ) -> MsgGenerator[Correction]:
        """`correction` with one more Zernike factor, or else rejected. The light must be on."""
        outcome = correction.outcome
        assert outcome is not None
        if outcome.shown != CORRECTION:
            return correction
        depth = focus_shift(correction.without(setup.base)).z
        back = self._objective.move(FocusPlace(-depth, 0, 0))
        phases = [Zernike({})]
        if (yield from can_show(self.scanner.rig.slm, _times(correction, back))):
            if self._holds_plane:
                phases = [back]
            elif self._side(setup) and abs(depth) > _OTHER_PLANE:
                phases.insert(0, back)

        phase = phases[0]
        verdict = Verdict()
        if self._pictures and self._side(setup):
            if self.scanner.rig.laser:
                yield from self.scanner.rig.laser.set(self.scanner.rig.laser.home)
            yield from self._pictures.begin(prefix, place, self._side(setup), setup.rivals)
            phase, verdict = yield from _choose(self._pictures, correction, phases)
            yield from self.scanner.park(place)
            outcome = _with_picture(outcome, verdict, self._pictures.dose)
        if verdict.sharper:
            reason = Reason.BLURRED
            outcome = replace(
                outcome, verdict=reason.verdict, reason=reason.value, shown=verdict.sharper
            )
            return setup.result(
                correction, replace(outcome, message=wording.rejected_by_picture(outcome))
            )
        taken_out = self._objective.distance(FocusPlace(phase.coefficients.get(4, 0), 0, 0)).z
        left_out = bool(self._pictures) and not self._side(setup)
        message = wording.with_picture(outcome, abs(taken_out), left_out)
        return setup.result(_times(correction, phase), replace(outcome, message=message))


def _choose(
    pictures: Pictures, correction: Wavefront, phases: list[Zernike]
) -> MsgGenerator[tuple[Zernike, Verdict]]:
    """The first of `phases` that leaves the picture no worse, with the tilt that it needs."""
    for phase in phases:
        tilt, verdict = yield from pictures.compare(_times(correction, phase))
        if not verdict.sharper:
            break
    return phase + tilt, verdict


def _times(wavefront: Wavefront, phase: Zernike) -> Wavefront:
    return wavefront.on((*wavefront.base, phase)) if any(phase.coefficients.values()) else wavefront


def _with_picture(outcome: Outcome, verdict: Verdict, dose: float) -> Outcome:
    return replace(
        outcome,
        dose=outcome.dose + dose,
        image_shift_y=verdict.shift_y,
        image_shift_x=verdict.shift_x,
        image_shift_left=verdict.shift_left,
        detail_gain=verdict.detail_gain,
        detail_gain_error=verdict.detail_gain_error,
    )
