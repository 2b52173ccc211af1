"""The three pictures of a correction, which the live plot and the report share."""

import contextlib
import functools
from typing import Any

import numpy as np

from ..algorithm import Wavefront
from ..storage.record import RunRecord

_MASK_SIZE = 160
_FAMILY = "DejaVu Sans"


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


def heading(record: RunRecord) -> str:
    """Names a run. It holds users' text, so draw it with `parse_math=False`."""
    start = record.start
    sample = f", {str(start['sample'])[:80]}" if "sample" in start else ""
    return (
        f"{start.get('plan_name', 'Run')}, scan {start.get('scan_id')} ({record.uid[:8]}){sample}"
    )


def as_text(text: str) -> dict[str, Any]:
    """Keywords with which matplotlib draws `text` as it is, in any script that a font here has.

    A character that none has is spelled out, where matplotlib would draw an empty box.
    """
    families = {character: _family_with(character) for character in text}
    drawable = (c if families[c] else ascii(c)[1:-1] for c in text)
    return {
        "text": "".join(drawable),
        "fontfamily": list(dict.fromkeys([_FAMILY, *filter(None, families.values())])),
        "parse_math": False,
        "usetex": False,
    }


@functools.cache
def _family_with(character: str) -> str | None:
    from matplotlib import font_manager

    if character == "\n" or (character.isascii() and character.isprintable()):
        return _FAMILY
    upright = {f.name for f in font_manager.fontManager.ttflist if f.style == "normal"}
    # The font of last resort has a placeholder for everything.
    names = sorted(name for name in upright if not name.startswith("Last Resort"))
    for name in [_FAMILY, *names] if character.isprintable() else ():
        with contextlib.suppress(OSError, RuntimeError, ValueError):
            path = font_manager.findfont(font_manager.FontProperties(family=[name]))
            if font_manager.get_font(path).get_char_index(ord(character)):
                return name
    return None
