"""The reads at full power, at half power and in the dark with which a plan begins."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial

import numpy as np
from bluesky import Msg
from bluesky.utils import FailedStatus, MsgGenerator

from ..algorithm import Wavefront, mode_frequencies
from .dose import Dosimeter
from .messages import move
from .noise import Mean
from .offsets import ATTENUATOR, DARKEST, GRATING, HALF, NONE, SHUTTER, OffsetReads, Offsets
from .readings import Reading
from .rig import Rig
from .streams import Stream

_GROUPS = 8
_DARK_READS = 32
# A shape gives light if it moves the PMT's reading by this many times the noise in the dark.
_LIGHT = 6


class ShutterError(RuntimeError):
    """The shutter was told to close, and the light stayed on."""


class OffsetCheck:
    """Finds the `Offsets` and gives them to the rig's detectors. Use it within `rig.lit`.

    Half the power comes before darkness. It shows a rig that holds its power in hardware, where a
    dark grating would wind up the servo, and a reader that divides by the power already.

    Attributes
    ----------
    readings
        Those so far, by what was shown. `OffsetReads` explains the names.
    """

    def __init__(
        self, rig: Rig, nonlinearity: float, prefix: str = "", dosimeter: Dosimeter | None = None
    ) -> None:
        self._rig = rig
        self._dosimeter = dosimeter
        self._stream = rig.read_stream(f"{prefix}offset_reads", rig.columns(shown=str))
        self._result = Stream(f"{prefix}offsets", Offsets)
        self.readings: dict[str, list[Reading]] = defaultdict(list)
        photodiode = rig.photodiode.configured if rig.photodiode else None
        self._reads = OffsetReads(self.readings, rig.pmt.configured, photodiode, nonlinearity)
        self.offsets = self._reads.as_configured()
        self._unlit: list[tuple[Wavefront, Reading]] = []

    def measure(self, lit: Wavefront, spare_grating: bool = False) -> MsgGenerator[Offsets]:
        """With `spare_grating` and a shutter, the SLM shows nothing but `lit`."""
        rig = self._rig
        laser = rig.laser
        self._lit = lit
        self._tries_shapes = not spare_grating
        has_shutter = bool(laser and laser.has_shutter)
        grating_dims = yield from self._try_half_power(0 if spare_grating and has_shutter else 3)
        goes_dark = laser and laser.adjustable and laser.low <= 0.1 * laser.power
        others = [way for way, works in ((GRATING, grating_dims), (ATTENUATOR, goes_dark)) if works]
        offsets = self._reads.as_configured()
        for way in [SHUTTER] if has_shutter else others:
            if (yield from self._read_darkness(way)):
                offsets = self._reads.offsets(way, rig.pmt.main.polarity)
            if offsets.darkness != NONE:
                rig.dark_noise = self._reads.of_pmt("dark").noise
                break
        self.offsets = offsets = replace(offsets, remark=_remark(offsets, rig))
        self._count_unlit()
        rig.pmt = replace(rig.pmt, main=offsets.of_pmt(rig.pmt.configured))
        if rig.photodiode:
            main = replace(rig.photodiode.configured, dark_level=offsets.photodiode_offset)
            rig.photodiode = replace(rig.photodiode, main=main)
        yield from self._result.emit(asdict(offsets))
        return offsets

    def read_again(self) -> MsgGenerator[Mean]:
        """The PMT's offset now, since it may have drifted."""
        offsets = self.offsets
        if offsets.darkness != NONE:
            self.readings["dark"] = []
            yield from self._read_dark(offsets.darkness, "dark", self._lit, self._num_again)
            self._count_unlit()
            if self.readings["dark"]:
                return self._reads.of_pmt("dark")
        return Mean(offsets.pmt_offset, 0, 0)

    @property
    def darkest(self) -> float:
        """What the PMT read with the least light, even if that proved no darkness."""
        return (
            self._reads.of_pmt("dark").value if self.readings["dark"] else self.offsets.pmt_offset
        )

    @property
    def dose_again(self) -> float:
        """The most that `read_again` can add to the dose."""
        return self._num_again * (self.offsets.darkness == SHUTTER and not self.offsets.is_proven)

    @property
    def _num_again(self) -> int:
        return _DARK_READS if self.offsets.pmt_offset_error else _DARK_READS // 4

    def _count_unlit(self) -> None:
        """Count the dark reads as lit unless a detector saw the darkness: a shutter may stick."""
        if self._dosimeter and self._unlit and not self.offsets.is_proven:
            self._dosimeter.count(*zip(*self._unlit, strict=True))
        self._unlit = []

    def _try_half_power(self, num_half: int) -> MsgGenerator[bool]:
        """Read full and half power in turns. Returns False if the photodiode does not follow."""
        rig = self._rig
        half = self._lit.dimmed(HALF)
        for _ in range(_GROUPS):
            last = yield from self._read("lit", [self._lit])
            yield from self._read("half", [half] * num_half)
            if rig.photodiode and not self._reads.photodiode_fell("half"):
                num_half = 0
            if last and rig.pmt.main.saturated(last[0]) and len(self.readings["lit"]) > 1:
                break
        return bool(num_half and self.readings["half"])

    def _read_darkness(self, way: str) -> MsgGenerator[bool]:
        """Take the reads that this way of making it dark needs. Returns False if it has failed."""
        reads = self._reads
        for shown in ("dark", "dark again", "shaped dark", "brightest"):
            self.readings[shown] = []
        yield from self._read_dark(way, "dark", self._lit, _DARK_READS)
        if way == SHUTTER and reads.shutter_may_be_open:
            yield from self._read_dark(way, "shut half", self._lit.dimmed(HALF), 3 * _GROUPS)
        if reads.shutter_is_open:
            assert self._rig.laser is not None
            self._rig.laser.trust_shutter = False
            raise ShutterError(
                f"the shutter of {self._rig.laser.device.name} stays open when it is told to "
                "close, so the power was turned down. Check its controller"
            )
        if not reads.may_be_dark(way):
            return False
        if reads.of_pmt("dark").noise and not reads.responds:
            yield from self._read("lit", [self._lit] * 2 * _GROUPS)
            yield from self._read_dark(way, "dark", self._lit, 3 * _DARK_READS)
        if way == GRATING:
            yield from self._read_dark(way, "shaped dark", self._shapes[0], _GROUPS)
            if not reads.darkness_agrees("dark"):
                # A drifting offset does not come back with the first shape.
                yield from self._read_dark(way, "dark again", self._lit, _GROUPS)
                if not reads.darkness_agrees("dark again"):
                    return False
        if self._tries_shapes and not reads.responds:
            yield from self._look_for_light(way)
        return True

    def _look_for_light(self, way: str) -> MsgGenerator[None]:
        """Try other shapes, since the beam as it is may hit a dark speckle."""
        dark = self._reads.of_pmt("dark")
        shapes = self._shapes
        readings = yield from self._read("shaped", shapes)
        moved = [abs(reading[self._rig.pmt.main.field] - dark.value) for reading in readings]
        if len(moved) == len(shapes) and max(moved) > _LIGHT * dark.noise:
            brightest = shapes[moved.index(max(moved))]
            self.readings["shaped dark"] = []
            yield from self._read("brightest", [brightest] * _GROUPS)
            yield from self._read_dark(way, "shaped dark", brightest, _GROUPS)

    @property
    def _shapes(self) -> list[Wavefront]:
        """Pairs of beams, as in a phase step."""
        return [
            Wavefront(np.array([(0, 0), mode]), np.array([1, weight]), base=self._lit.base)
            for mode in mode_frequencies(5)[1:]
            for weight in (1, -1j)
        ]

    def _read_dark(self, way: str, shown: str, lit: Wavefront, count: int) -> MsgGenerator[None]:
        def read(target: Wavefront) -> MsgGenerator[None]:
            try:
                yield from self._read(shown, [target] * count, is_lit=False)
            except FailedStatus as failure:
                # A reader that divides by the power fails without any.
                cause: BaseException | None = failure
                while not isinstance(cause, ZeroDivisionError):
                    if cause is None:
                        raise
                    cause = cause.__cause__

        if way == GRATING:
            yield from read(lit.dimmed(DARKEST))
            yield from move(self._rig.slm, lit)
        else:
            assert self._rig.laser is not None
            yield from self._rig.laser.in_the_dark(read(lit))

    def _read(
        self, shown: str, targets: Sequence[Wavefront], is_lit: bool = True
    ) -> MsgGenerator[list[Reading]]:
        """Store every read, and keep those that are numbers."""
        rig = self._rig
        readings: list[Reading] = []
        while rest := targets[len(readings) :]:
            yield Msg("checkpoint")
            more = yield from rig.interruptions.undisturbed(partial(rig.read_some, rest[:4]))
            for reading in more:
                yield from self._stream.emit(reading | {"shown": shown})
            readings += more
        if not is_lit:
            self._unlit += zip(targets, readings, strict=False)
        elif self._dosimeter:
            self._dosimeter.count(targets, readings)
        usable = [reading for reading in readings if all(map(math.isfinite, rig.values(reading)))]
        self.readings[shown] += usable
        return usable


def _remark(offsets: Offsets, rig: Rig) -> str:
    """The one thing that the user should most know of the `offsets`, or nothing."""
    pmt = rig.pmt.device.name
    if offsets.darkness == NONE:
        return f"Nothing made {pmt} dark, so its offset could not be measured: set its dark_level."
    for detector, found in (
        (rig.pmt, offsets.pmt_offset),
        (rig.photodiode, offsets.photodiode_offset),
    ):
        if detector and detector.configured.dark_level not in (0, found):
            return (
                f"{detector.device.name} reads {found:.4g} in the dark, not its dark_level of "
                f"{detector.configured.dark_level:.4g}, and the measured value was used."
            )
    return f"{pmt} has a negative polarity, which was allowed for." if offsets.polarity < 0 else ""
