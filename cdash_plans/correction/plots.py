"""The pictures of a correction, which the live plot and the report share, and of tracking."""

from typing import Any

import numpy as np

from ..algorithm import Wavefront
from ..storage.record import RunRecord

_MASK_SIZE = 160


class CorrectionPanels:
    """Draws the signal, the phase and the amplitude into three axes, and updates them."""

    def __init__(self, signal_axes: Any, phase_axes: Any, amplitude_axes: Any) -> None:
        self._signal_axes = signal_axes
        (self._trace,) = signal_axes.plot([], [], color="tab:orange", linewidth=1)
        signal_axes.set(title="Signal", xlabel="mode measurement", ylabel="mean of the phase steps")
        blank = np.zeros((2, 2))
        self._phase = phase_axes.imshow(
            blank, cmap="twilight", vmin=-np.pi, vmax=np.pi, interpolation="nearest"
        )
        self._amplitude = amplitude_axes.imshow(blank, cmap="gray", vmin=0, vmax=2.5)
        for axes, image, title in (
            (phase_axes, self._phase, "Phase (rad)"),
            (amplitude_axes, self._amplitude, "Amplitude"),
        ):
            axes.set(title=title, xticks=[], yticks=[])
            axes.figure.colorbar(image, ax=axes, shrink=0.8)

    def show(self, record: RunRecord, correction: Wavefront) -> None:
        numbers, signals = (record.column("primary", name) for name in ("measurement", "signal"))
        self._trace.set_data(numbers, signals)
        if numbers.size:
            last = max(numbers[-1], numbers[0] - 1 + record.start.get("num_points", 0))
            top = 1.05 * signals.max() if signals.max() > 0 else 1
            self._signal_axes.set(xlim=(numbers[0] - 1, last), ylim=(min(signals.min(), 0), top))
        field = correction.field(max(_MASK_SIZE, 4 * correction.reach))
        self._phase.set_data(np.angle(field))
        self._amplitude.set_data(np.abs(field))


def draw_tracking(figure: Any, record: RunRecord) -> None:
    axes = figure.subplots()
    seconds, signal, refreshed = (
        record.column("checks", name) for name in ("seconds", "signal", "refreshed")
    )
    axes.plot(seconds, signal, ".-", label="check")
    axes.plot(seconds[refreshed == 1], signal[refreshed == 1], "o", label="after a pass")
    axes.set(xlabel="time (s)", ylabel="signal at the starting power")
    axes.axhline(0, color="black", linewidth=0.5)
    axes.legend()
