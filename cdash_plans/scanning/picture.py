"""What a correction does for a small picture: how far it shifts it, and how it sharpens it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from bluesky.utils import MsgGenerator
from numpy.typing import NDArray

from ..acquisition.messages import check
from ..algorithm import Wavefront, Zernike
from .comparison import Detail, Image, find_shift, fine_detail
from .frame_scanner import WholeFrameScanner
from .frames import FrameStream
from .scanner import Place

_SIDE = 64
_LEAST_SIDE = 32
# Beside the rivals': two of corrections, two of trial tilts, and one with the shift cancelled.
_OWN_PICTURES = 5
_SHARE_OF_DOSE = 0.25
# In micrometres, where the objective is not known.
_USUAL_PIXEL = 0.3
# In pixels. A smaller shift is not worth three more pictures.
_LEAST_SHIFT = 0.75
# In radians rms. It moves a picture by about four pixels.
_TRIAL_TILT = 3.0
# A tilt moves a picture alike in all directions, but for this factor.
_MOST_ANISOTROPY = 1.5
_SIGNIFICANT = 2


@dataclass(frozen=True)
class Verdict:
    """What the pictures show. Figures that they cannot tell are NaN.

    Attributes
    ----------
    shift_y, shift_x
        How far the correction moved the picture, in micrometres along the scanner's axes.
    shift_left
        The micrometres of that which remain after the tilt that cancels it.
    detail_gain, detail_gain_error
        The amplitude of the fine detail with the correction over that without, at equal power.
        If noise hid that without, the gain is a lower bound and has no error.
    sharper
        The name of a rival whose picture has more fine detail than the correction's, or nothing.
    """

    shift_y: float = math.nan
    shift_x: float = math.nan
    shift_left: float = math.nan
    detail_gain: float = math.nan
    detail_gain_error: float = math.nan
    sharper: str = ""


class Pictures:
    """Takes the pictures of one run. The first of them tell which way a tilt moves the image."""

    def __init__(self, scanner: WholeFrameScanner) -> None:
        self._scanner = scanner
        optics = scanner.rig.slm_configuration
        pixel_size = _USUAL_PIXEL
        if optics.get("wavelength") and optics.get("numerical_aperture"):
            pixel_size = optics["wavelength"] / (4 * optics["numerical_aperture"])
        self._pixel_size = max(pixel_size, scanner.finest_pixel)
        # The pixels by which one radian of each tilt moves a picture, in its columns.
        self._response: NDArray[np.float64] | None = None

    def side(self, max_dose: float | None, num_rivals: int) -> int:
        """The pixels along a picture that `max_dose` has room for. 0 if they are too few."""
        if max_dose is None:
            return _SIDE
        pixels = _SHARE_OF_DOSE * max_dose / self._scanner.pixel_dose / (num_rivals + _OWN_PICTURES)
        side = min(math.isqrt(int(pixels)), _SIDE)
        return side if side >= _LEAST_SIDE else 0

    def most_dose(self, side: int, num_rivals: int) -> float:
        """That of all the pictures of one correction, in reads."""
        return side**2 * self._scanner.pixel_dose * (num_rivals + _OWN_PICTURES)

    @property
    def dose(self) -> float:
        """That of the pictures since `begin`, in reads."""
        return self._num_taken * math.prod(self._raster.shape) * self._scanner.pixel_dose

    def begin(
        self, prefix: str, place: Place, side: int, rivals: Mapping[str, Wavefront]
    ) -> MsgGenerator[None]:
        """Take the pictures of `rivals`, of which the first is the beam without a correction."""
        yield from self._scanner.find_offsets(next(iter(rivals.values())))
        self._raster = self._scanner.raster_near(place, side, self._pixel_size)
        self._stream = FrameStream(self._scanner, f"{prefix}pictures", ordinary=True)
        self._num_taken = 0
        self._rivals: dict[str, Image] = {}
        for name, rival in rivals.items():
            self._rivals[name] = yield from self._take(rival, name)

    def compare(self, correction: Wavefront) -> MsgGenerator[tuple[Zernike, Verdict]]:
        """The tilt that cancels the shift of `correction`, and how it then compares.

        It may be called twice after `begin`. The light must be on.
        """
        before = next(iter(self._rivals.values()))
        after = yield from self._take(correction, "correction")
        tilt = np.zeros(2)
        verdict = Verdict()
        shift = find_shift(before, after)
        if shift is not None:
            tilt, after, left = yield from self._cancel(correction, before, after, shift)
            y, x = (shift * self._pixel_size).tolist()
            verdict = Verdict(y, x, float(np.hypot(*(left * self._pixel_size))))
        details = {name: fine_detail(picture) for name, picture in self._rivals.items()}
        return _as_zernike(tilt), _with_detail(verdict, fine_detail(after), details)

    def _take(self, wavefront: Wavefront, name: str) -> MsgGenerator[Image]:
        self._num_taken += 1
        return self._stream.take(self._raster, wavefront, shown=name)

    def _cancel(
        self, correction: Wavefront, before: Image, after: Image, shift: NDArray[Any]
    ) -> MsgGenerator[tuple[NDArray[Any], Image, NDArray[Any]]]:
        """A tilt that lessens the `shift` or else none, its picture, and the shift that is left."""
        as_found = np.zeros(2), after, shift
        needed = 3 if self._response is None else 1
        has_room = self._num_taken + needed <= len(self._rivals) + _OWN_PICTURES
        if np.hypot(*shift) < _LEAST_SHIFT or not has_room:
            return as_found
        if self._response is None:
            self._response = yield from self._measure_response(correction, after)
        if self._response is None:
            return as_found
        tilt = np.linalg.solve(self._response, -shift)
        cancelled = _tilted(correction, tilt)
        if not (yield from can_show(self._scanner.rig.slm, cancelled)):
            return as_found
        picture = yield from self._take(cancelled, "cancelled")
        left = find_shift(before, picture)
        if left is None or np.hypot(*left) >= np.hypot(*shift):
            return as_found
        return tilt, picture, left

    def _measure_response(
        self, correction: Wavefront, after: Image
    ) -> MsgGenerator[NDArray[np.float64] | None]:
        """Mirrors and relays turn and flip the SLM's axes, so only a trial can tell."""
        shifts = []
        for tilt in _TRIAL_TILT * np.eye(2):
            trial = _tilted(correction, tilt)
            if not (yield from can_show(self._scanner.rig.slm, trial)):
                return None
            shift = find_shift(after, (yield from self._take(trial, "tilted")))
            if shift is None:
                return None
            shifts.append(shift / _TRIAL_TILT)
        response = np.transpose(shifts)
        longest, shortest = np.linalg.svd(response, compute_uv=False)
        return response if longest < _MOST_ANISOTROPY * shortest else None


def can_show(slm: Any, wavefront: Wavefront) -> MsgGenerator[bool]:
    """False if the SLM refuses it, as it does a tilt that would take its modes past the iris."""
    try:
        yield from check(slm, wavefront)
    except ValueError:
        return False
    return True


def _as_zernike(tilt: NDArray[Any]) -> Zernike:
    return Zernike({3: float(tilt[0]), 2: float(tilt[1])})


def _tilted(wavefront: Wavefront, tilt: NDArray[Any]) -> Wavefront:
    return wavefront.on((*wavefront.base, _as_zernike(tilt)))


def _with_detail(verdict: Verdict, own: Detail, rivals: Mapping[str, Detail]) -> Verdict:
    before = next(iter(rivals.values()))
    if before.is_seen:
        gain = math.sqrt(max(own.power, 0) / before.power)
        spread = math.hypot(own.error, gain**2 * before.error) / before.power
        error = math.sqrt(gain**2 + spread) - gain
        verdict = replace(verdict, detail_gain=gain, detail_gain_error=error)
    elif own.is_seen and math.isfinite(verdict.shift_left):
        # Without a structure in common, the detail may be the correction's own patch of light.
        most = max(before.power, 0) + _SIGNIFICANT * before.error
        verdict = replace(verdict, detail_gain=math.sqrt(own.power / most))
    name, best = max(rivals.items(), key=lambda rival: rival[1].power)
    is_worse = best.power - own.power > _SIGNIFICANT * math.hypot(best.error, own.error)
    return replace(verdict, sharper=name if best.is_seen and is_worse else "")
