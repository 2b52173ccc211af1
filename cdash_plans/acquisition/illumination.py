"""Sharing the power between the laser and the SLM's grating, for images and efficient frames."""

import logging
import math
from collections.abc import Callable, Mapping
from statistics import fmean, stdev
from typing import Any

import numpy as np
from bluesky.utils import MsgGenerator

from ..algorithm import Wavefront
from ..algorithm.aperture import clipped, most_efficient
from .laser import LaserControl
from .messages import move
from .rig import MAX_LAG, Rig

logger = logging.getLogger(__name__)

# A photodiode first sees an efficient frame at this share of the power that is computed for it.
_TRIAL_SHARE = 0.25
_READS = 8
_SIGNIFICANT = 5

Meter = Callable[[], MsgGenerator[list[float]]]


class Illumination:
    """Holds the laser at a share of its setting, and lowers it before a frame that passes more.

    Parameters
    ----------
    configuration
        That of the SLM.
    meter
        Reads the light in the pupil several times. It catches a miscalibrated panel.

    Attributes
    ----------
    level
        The share of the user's pupil power that the sample is to get.
    rise
        How many times the light of its ordinary frame the present frame passes.
    """

    def __init__(
        self,
        laser: LaserControl | None,
        slm: Any,
        configuration: Mapping[str, Any],
        meter: Meter | None = None,
    ) -> None:
        if laser is None or not laser.adjustable:
            raise ValueError(
                "efficient and attenuation_length lower the laser, so they need a laser: pass "
                "laser=, and set it to a power above zero"
            )
        self._laser = laser
        self._slm = slm
        self._fraction = configuration.get("power_fraction")
        self._meter = meter
        # An efficient frame that is on the SLM already sets the pupil power that is to be kept.
        self._found = getattr(slm, "position", None)
        self._share = 1.0
        self.level = 1.0
        self.rise = 1.0

    @staticmethod
    def of(rig: Rig) -> "Illumination":
        """For a `rig`, with its photodiode as the meter."""
        meter = meter_of(rig, rig.photodiode.main.field) if rig.photodiode else None
        return Illumination(rig.laser, rig.slm, rig.slm_configuration, meter)

    @property
    def _full_power(self) -> float:
        """The user's setting, less what `max_signal` has taken off it."""
        return min(self._laser.home / self._share, self._laser.ceiling)

    def require_efficient_frames(self) -> None:
        if self._fraction is None:
            raise ValueError(f"efficient needs an SLM with a power_fraction, not {self._slm.name}")

    def set_level(self, level: float) -> MsgGenerator[None]:
        """Give the sample this share of the user's power. An ordinary frame must be on the SLM."""
        self.level = level
        self.rise = 1.0
        return self._set_share(level)

    def show_ordinary(self, wavefront: Wavefront) -> MsgGenerator[None]:
        """Go back from an efficient frame. The laser rises only once any panel has followed."""
        yield from self._flush(wavefront)
        yield from self.set_level(self.level)

    def show_efficient(self, wavefront: Wavefront) -> MsgGenerator[Wavefront]:
        """Lower the laser, and show `wavefront` as brightly as keeps its focus. Returns that frame.

        With a meter, the light must be on.
        """
        laser = self._laser
        assert self._fraction is not None
        allowed = ordinary = clipped(wavefront, self._fraction).powers
        if isinstance(self._found, Wavefront):
            allowed = np.maximum(ordinary, clipped(self._found, self._fraction).powers)
        allowed = self.level * allowed
        least_share = laser.low / self._full_power / (_TRIAL_SHARE if self._meter else 1)
        most = allowed / least_share if least_share else math.inf
        frame = most_efficient(wavefront, self._fraction, most)
        powers = clipped(frame, self._fraction).powers
        share = min(float((allowed / powers).min()), 1.0)
        rise = float((powers / ordinary).max())
        if self._meter and frame is not wavefront:
            measured = yield from self._measure_rise(self._meter, wavefront, frame, share)
            share *= rise / max(rise, measured)
            rise = max(rise, measured)
        yield from self._show_at(frame, share)
        self.rise = rise
        return frame

    def report(self, frame: Wavefront) -> None:
        """Tell the user how much light the efficient `frame` leaves them to add."""
        assert self._fraction is not None
        passed = self._fraction * float(clipped(frame, self._fraction).powers.min())
        laser = self._laser
        highest = self._full_power if self._share < 1 else laser.high
        logger.warning(
            "The SLM passes about %.0f %% of the laser, which is now at %.3g to match. "
            "At %.3g the pupil would get %.2g times as much, if the sample can take that.",
            100 * passed,
            laser.power,
            highest,
            highest / (laser.power or math.nan),
        )

    def _measure_rise(
        self, meter: Meter, ordinary: Wavefront, frame: Wavefront, share: float
    ) -> MsgGenerator[float]:
        """The light of `frame` over that of `ordinary`, or 0 if the meter sees too little."""
        yield from self._flush(ordinary)
        before = yield from meter()
        power = self._laser.power
        yield from self._show_at(frame, _TRIAL_SHARE * share)
        after = yield from meter()
        if not (fmean(before) > _SIGNIFICANT * stdev(before) and self._laser.adjustable):
            return 0.0
        return fmean(after) / fmean(before) * power / self._laser.power

    def _show_at(self, frame: Wavefront, share: float) -> MsgGenerator[None]:
        """Take whichever of the two steps dims first."""
        if share * self._full_power > self._laser.power:
            yield from self._flush(frame)
            yield from self._set_share(share)
            return
        yield from self._set_share(share)
        # A user who raises the power in a pause has not seen the new frame yet.
        while (yield from self._laser.follow_user()) > 1:
            yield from self._set_share(share)
        yield from self._flush(frame)

    def _set_share(self, share: float) -> MsgGenerator[None]:
        laser = self._laser
        full_power = self._full_power
        laser.home = max(share * full_power, min(laser.low, full_power))
        self._share = laser.home / full_power
        if laser.adjustable:
            yield from laser.set(laser.home)

    def _flush(self, frame: Wavefront) -> MsgGenerator[None]:
        for _ in range(1 + MAX_LAG):
            yield from move(self._slm, frame)


def meter_of(rig: Rig, field: str) -> Meter:
    """A meter that reads one of the `rig`'s two detectors, by its main `field`."""

    def meter() -> MsgGenerator[list[float]]:
        readings = yield from rig.read_repeatedly(None, _READS)
        (main,) = (d.main for d in (rig.pmt, rig.photodiode) if d and d.main.field == field)
        return list(map(main.light, readings))

    return meter
