"""Taking frames into a run. Each is one event, whose column `frame` is the whole array."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from bluesky.utils import MsgGenerator
from numpy.typing import NDArray

from ..acquisition.messages import move
from ..acquisition.streams import Stream
from ..algorithm import Wavefront
from .raster import Raster
from .scanner import Frame, Scanner, signal_of


class FrameStream:
    """A stream of frames of one shape, each with its place and the caller's own columns.

    An `ordinary` one takes no efficient frames, whatever the plan asks for.
    """

    def __init__(self, scanner: Scanner, name: str, *, ordinary: bool = False) -> None:
        self._efficient = scanner.efficient and not ordinary
        self._scanner = scanner
        self._name = name
        self._stream: Stream | None = None
        self._dtype: np.dtype[Any] = np.dtype(float)

    def take(
        self, raster: Raster, wavefront: Wavefront, **columns: int | float | str
    ) -> MsgGenerator[NDArray[np.float64]]:
        """Show `wavefront`, take a frame and store it. Returns its signal.

        It is an efficient frame if the plan asks for those, unless the column `corrected` is 0.
        """
        scanner = self._scanner
        booster = scanner.illumination if self._efficient and columns.get("corrected", 1) else None
        if booster:
            yield from booster.show_efficient(wavefront)
        else:
            yield from move(scanner.rig.slm, wavefront)
        try:
            frame = self._at_equal_focal_power((yield from scanner.grab(raster)))
        except Exception:
            if scanner.unfinished is not None:
                # Put off, so that the sample is dark first.
                unfinished = self._at_equal_focal_power(scanner.unfinished)
                scanner.rig.record([self._row(unfinished, columns)])
            raise
        stream, row = self._row(frame, columns)
        yield from stream.emit(row)
        if booster:
            yield from booster.show_ordinary(wavefront)
        return frame.signal

    def _at_equal_focal_power(self, frame: Frame) -> Frame:
        """Undo a scanner's scaling for power that the tissue takes, or the grating passes."""
        scanner = self._scanner
        illumination = scanner.illumination
        if not (illumination and (scanner.scales_to_power or scanner.scales_to_setpoint)):
            return frame
        factor = illumination.level / (illumination.rise if scanner.scales_to_setpoint else 1)
        scanner.first_factor = scanner.first_factor or factor
        gain = frame.gain * (factor / scanner.first_factor) ** scanner.nonlinearity
        return replace(frame, gain=gain)

    def _row(self, frame: Frame, columns: Mapping[str, Any]) -> tuple[Stream, dict[str, Any]]:
        y, x = frame.raster.center
        row = {
            **frame.readings,
            **columns,
            "y": y,
            "x": x,
            "pixel_size": frame.raster.pixel_size,
            "dark_level": frame.dark_level,
            "gain": frame.gain,
            "frame": frame.values,
        }
        if self._stream is None:
            self._dtype = frame.values.dtype
            keys = {name: _kind_of(value) for name, value in row.items()}
            devices = [*self._scanner.rig.devices, *self._scanner.devices]
            self._stream = Stream(self._name, keys, configured=devices)
        elif not np.can_cast(frame.values.dtype, self._dtype):
            raise TypeError(
                f"{self._scanner.devices[0].name} gave a frame of {frame.values.dtype} after one "
                f"of {self._dtype}: all frames must have one type"
            )
        return self._stream, row | {"frame": frame.values.astype(self._dtype, copy=False)}


def stored_signal(row: Mapping[str, Any]) -> NDArray[np.float64]:
    """The signal of a frame, from its row in a stored run."""
    return signal_of(row["frame"], row["dark_level"], row["gain"])


def _kind_of(value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        return next(kind for kind in (str, int, float) if isinstance(value, kind))
    return {
        "source": "cdash",
        "dtype": "array",
        "dtype_numpy": value.dtype.str,
        "shape": list(value.shape),
    }
