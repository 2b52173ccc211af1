"""The spatial light modulator."""

import dataclasses
import logging
import os
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any

from ophyd import Component, Signal, Staged

from cdash_plans import light
from cdash_plans.algorithm import PhaseStep, Wavefront
from cdash_plans.checks import real_number, whole_number

from .acquisition import SoftAcquisition
from .base import CalibratedDevice, Quantity, Setting, table_from_text
from .detectors import SoftDetector
from .driver import HANDOVER, CallStatus, current_call, require_function, sleep_until
from .files import read_efficiency_table, read_flatness_map, read_phase_table
from .files.source import FilePath
from .frame_supply import FrameSupply
from .hologram import EfficiencyTable, Encoder, Encoding, FlatnessMap, PhaseTable
from .hologram.encoder import Frame, Target
from .hologram.encoding import pixel_pair

logger = logging.getLogger(__name__)

_MAX_FRAME_LAG = 16
# A frame of less than this transmission only makes it dark for a moment.
_DARK = 0.01
# In µm, so that a wavelength in nm is refused.
_LONGEST_WAVELENGTH = 20
# In waves. Down to here the uniform grating passes the power that is asked for.
_LEAST_SOUND_STROKE = 0.8


class _EncodingField(Setting):
    """A view of one field of the SLM's `encoding`. Tables are JSON text, in and out."""

    def get(self, **_: Any) -> Any:
        self._readback = self.parent.encoding.recorded(self.attr_name)
        return self._readback

    def describe(self) -> dict[str, Any]:
        self.get()
        return super().describe()

    def put(self, value: Any, **_: Any) -> None:
        self.parent.reconfigure(**{self.attr_name: value})


class _FrameLag(Setting):
    def put(self, value: Any, **kwargs: Any) -> None:
        super().put(whole_number(self.name, value, 0, _MAX_FRAME_LAG), **kwargs)


def _field(units: str = "") -> Component:
    return Component(_EncodingField, units=units, kind="config")


def _optics(units: str = "", **bounds: float) -> Component:
    return Component(Quantity, value=0.0, units=units, bounds=bounds, kind="config")


class SoftSLM(CalibratedDevice):
    """A phase-only SLM behind a lab's own function. It encodes the wavefronts that it is set to.

    Parameters
    ----------
    write_frame
        Shows the whole panel, given as a read-only uint8 array (uint16 above 8 bits). An array
        that the function keeps is never changed.
    shape
        The panel's (rows, columns).
    pattern_size, pattern_center
        The side and the (row, column) centre of the square that is imaged onto the pupil. By
        default the largest square in the middle of the panel. On a panel at an angle the pupil is
        an ellipse: give its (rows, columns).
    power_fraction
        The share of the peak power that passes the iris (alpha). The rest is headroom.
    grating_period, grating_order
        The sawtooth's period in pixels (Lambda), and the order that the iris passes.
    grating_axis
        1 if the sawtooth runs along a row, so that the orders lie side by side; 0 along a column.
    dither
        Below 8 bits, mix neighbouring levels from line to line to give the phases between them.
    phase_table, efficiency_table, flatness_map
        Calibrations, or the files that hold them. Without a phase table, grey level g is the
        phase 2 pi g / 2 ** `bit_depth`. Without an efficiency table, the analytic one is used.
    wavelength, numerical_aperture, refractive_index
        The laser's wavelength in µm, the objective's aperture as the pattern fills it, and the
        immersion medium's index. Where the first two are not given, they are recorded as 0.
    settle_time
        Seconds from the return of `write_frame` until the light has changed.
    frame_lag
        How many more writes it takes until a frame appears. Each frame is repeated that often.
    timeout
        Seconds beyond that after which a write fails.
    open_driver, close_driver
        For a driver that works only on the thread that opened it. They run on the device's.
    """

    frame_count = Component(Signal, value=0, kind="hinted")
    shape = _field("pixels")
    bit_depth = _field()
    pattern_size = _field("pixels")
    pattern_center = _field("pixels")
    power_fraction = _field()
    grating_period = _field("pixels")
    grating_order = _field()
    grating_axis = _field()
    dither = _field()
    phase_table = _field()
    efficiency_table = _field()
    flatness_map = _field()
    wavelength = _optics("µm", at_least=0, at_most=_LONGEST_WAVELENGTH)
    numerical_aperture = _optics(at_least=0, at_most=2)
    refractive_index = _optics(at_least=1, at_most=4)
    settle_time = Component(Setting, value=0.0, units="s", bounds={"at_least": 0}, kind="config")
    frame_lag = Component(_FrameLag, value=0, kind="config")

    def __init__(
        self,
        write_frame: Callable[[Frame], object],
        shape: tuple[int, int],
        *,
        name: str,
        pattern_size: int | tuple[int, int] | None = None,
        pattern_center: tuple[int, int] | None = None,
        bit_depth: int = 8,
        power_fraction: float = 0.2,
        grating_period: int = 10,
        grating_order: int = 0,
        grating_axis: int = 1,
        dither: bool = True,
        phase_table: PhaseTable | FilePath | None = None,
        efficiency_table: EfficiencyTable | FilePath | None = None,
        flatness_map: FlatnessMap | FilePath | None = None,
        wavelength: float | None = None,
        numerical_aperture: float | None = None,
        refractive_index: float = 1.33,
        settle_time: float = 0.0,
        frame_lag: int = 0,
        timeout: float = 5.0,
        **kwargs: Any,
    ) -> None:
        require_function("write_frame", write_frame)
        rows, columns = pixel_pair("shape", shape)
        encoding = Encoding(
            shape=shape,
            pattern_size=min(rows, columns) if pattern_size is None else pattern_size,
            pattern_center=(rows // 2, columns // 2) if pattern_center is None else pattern_center,
            bit_depth=bit_depth,
            power_fraction=power_fraction,
            grating_period=grating_period,
            grating_order=grating_order,
            grating_axis=grating_axis,
            dither=dither,
            **_read_files(
                phase_table=phase_table,
                efficiency_table=efficiency_table,
                flatness_map=flatness_map,
            ),
        )
        _check_phase_table(name, encoding)
        self._frames = FrameSupply(Encoder(encoding))
        super().__init__(name=name, timeout=timeout, repeat_last=True, **kwargs)
        self.wavelength.put(real_number("wavelength", 0 if wavelength is None else wavelength))
        aperture = 0 if numerical_aperture is None else numerical_aperture
        self.numerical_aperture.put(real_number("numerical_aperture", aperture))
        self.refractive_index.put(real_number("refractive_index", refractive_index))
        if aperture > refractive_index:
            raise ValueError(
                f"a numerical_aperture of {aperture:g} needs a refractive_index of at least that, "
                f"not {refractive_index:g}"
            )
        self.settle_time.put(settle_time)
        self.frame_lag.put(frame_lag)
        self._write_frame = write_frame
        self.frame: Frame | None = None
        """The panel as it was last written."""
        self.wavefront = Wavefront.uniform()
        """The last wavefront that it showed with light, or a phase step's reference."""

    @property
    def encoding(self) -> Encoding:
        return self._frames.encoder.encoding

    @property
    def position(self) -> Wavefront:
        """What Bluesky's `reset_positions_wrapper` shows again."""
        return self.wavefront

    def close(self) -> None:
        """Darken the lasers and call `close_driver`, which may blank the panel."""
        if self._binding and self._staged != Staged.yes:
            light.darken_all()
        super().close()
        if self._binding:
            self.frame = None

    def reconfigure(self, **changes: Any) -> None:
        """Change fields of the encoding together, for the next frame on. Not during a run."""
        if self._staged == Staged.yes:
            raise RuntimeError(f"{self.name} is in a run, which has recorded its configuration")
        encoding = dataclasses.replace(self.encoding, **_read_files(**changes))
        if "phase_table" in changes or "bit_depth" in changes:
            _check_phase_table(self.name, encoding)
        self._frames = FrameSupply(Encoder(encoding))
        self.forget_calibration(*changes)

    def check_value(self, value: Target) -> None:
        try:
            self._frames.encoder.check(value)
        except (TypeError, ValueError) as error:
            raise type(error)(f"{self.name}: {error}") from None

    def set(self, value: Target) -> CallStatus:
        """Show `value`. The status finishes when the panel has settled."""
        # Here and not on the driver's thread, which would have to win the GIL for every step.
        frame, frames = self.encode(value), self._frames
        settle_time, begun = self.settle_time.get(), threading.Event()

        def show() -> None:
            begun.set()
            settled = self.write(frame)
            self.note_shown([value], frame)
            if settle_time and isinstance(value, PhaseStep) and value.following:
                frames.prepare(value.following)
            sleep_until(settled)

        status = self._driver.call(show, settle_time + self.timeout.get())
        if settle_time:
            # Hand over the GIL, or the caller's work during the settling would delay its start.
            begun.wait(HANDOVER)
        return status

    def encode(self, value: Target) -> Frame:
        """The frame for `value`. The panel does not change."""
        self.check_value(value)
        return self._frames.take(value)

    def anticipate(self, steps: Sequence[PhaseStep]) -> None:
        """Encode the first of `steps` now. The panel does not change."""
        self._frames.prepare(steps[0])

    def expect(self, targets: Sequence[object]) -> None:
        """Encode these coming frames on another core. The panel does not change."""
        self._frames.ahead.expect(targets)

    def write(self, frame: Frame) -> float:
        """On the SLM's thread. Returns the `time.perf_counter` at which it will have settled."""
        settle_time = self.settle_time.get()
        current_call().extend(self.name, settle_time + self.timeout.get())
        for _ in range(1 + self.frame_lag.get()):
            self._write_frame(frame)
        return float(time.perf_counter() + settle_time)

    def note_shown(self, values: Sequence[Target], frame: Frame) -> None:
        """`frame` is that of the last. A write that came back after its timeout does not count."""
        if current_call().done:
            return
        self.frame = frame
        for value in values:
            if isinstance(value, PhaseStep):
                self.wavefront = value.reference
            elif isinstance(value, Wavefront) and value.transmission > _DARK:
                self.wavefront = value
        self.frame_count.put(self.frame_count.get() + len(values))
        self._announce()

    def on_driver_thread(self, action: Callable[[], object], duration: float = 0) -> CallStatus:
        """Run `action` once. If a late write has to be undone, only its last frame is repeated."""
        actions = [action]

        def call() -> None:
            if actions:
                actions.pop()()
            elif self.frame is not None:
                self.write(self.frame)

        return self._driver.call(call, duration + self.timeout.get())

    def acquisition_for(self, detectors: Sequence[object]) -> Any:
        """A series, if all devices are soft ones and no subclass has changed `set`."""
        ours = [detector for detector in detectors if isinstance(detector, SoftDetector)]
        if type(self).set is not SoftSLM.set or len(ours) < len(detectors):
            return None
        return SoftAcquisition(self, ours)

    def stage(self) -> list[object]:
        """A panel that was never written may be blank, so it gets the uniform grating."""
        if self.frame is None:
            self.set(Wavefront.uniform()).wait()
        staged: list[object] = super().stage()
        return staged


def _check_phase_table(name: str, encoding: Encoding) -> None:
    table = encoding.phase_table
    if table is not None and table.grey[-1] < encoding.levels / 4:
        raise ValueError(
            f"{name}'s phase table ends at grey level {table.grey[-1]:.0f} of {encoding.levels}, "
            f"as if it was made for fewer bits than the bit_depth of {encoding.bit_depth}. "
            "Measure it at this depth, over all grey levels"
        )
    if table is not None and table.stroke < _LEAST_SOUND_STROKE:
        logger.warning(
            "%s has a stroke of only %.2f waves, so its grating may pass more light than is asked "
            "for. Set the laser's limits by a meter in the pupil, and give plans a photodiode.",
            name,
            table.stroke,
        )


def _read_files(**fields: Any) -> dict[str, Any]:
    readers: dict[str, Callable[[FilePath], object]] = {
        "phase_table": read_phase_table,
        "efficiency_table": read_efficiency_table,
        "flatness_map": read_flatness_map,
    }
    tables: dict[str, Any] = {"phase_table": PhaseTable, "efficiency_table": EfficiencyTable}

    def read(name: str, value: Any) -> Any:
        if name in tables and isinstance(value, str) and value[:2] in ("", '{"'):
            return table_from_text(tables[name], name, value)
        if name in readers and isinstance(value, str | os.PathLike):
            return readers[name](value)
        return value

    return {name: read(name, value) for name, value in fields.items()}
