"""One picture of a stored correction."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ..captions import as_text, heading
from ..correction.plots import CorrectionPanels
from ..correction.replay import load_correction
from ..diagnosis import limits
from ..storage.record import RunRecord

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def report(run: Any, *, focus: tuple[NDArray[Any], NDArray[Any]] | None = None) -> "Figure":
    """The signal, the masks and the result of a correction run.

    `focus` adds pictures of the focal intensity before and after, from a simulator or a camera.
    """
    from matplotlib.figure import Figure

    record = RunRecord.of(run)
    correction = load_correction(record)
    layout = [["signal", "phase", "amplitude"]]
    if focus is not None:
        layout.append(["words", "before", "after"])
    else:
        layout.append(["words"] * 3)
    figure = Figure(figsize=(12, 5.4 if focus is None else 7), layout="constrained")
    axes = figure.subplot_mosaic(
        layout,  # type: ignore[arg-type]
        width_ratios=[1.4, 1, 1],
        height_ratios=[1, 0.5 if focus is None else 1],
    )
    figure.suptitle("").set(**as_text(heading(record)))
    CorrectionPanels(axes["signal"], axes["phase"], axes["amplitude"]).show(record, correction)
    if focus is not None:
        _draw_foci(axes["before"], axes["after"], *focus)

    stop = record.stop or {"reason": "The run is still going on."}
    sentences = [correction.outcome.message if correction.outcome else stop.get("reason", "")]
    sentences += limits(record)
    width = 150 if focus is None else 50
    words = "\n\n".join(textwrap.fill(sentence, width) for sentence in sentences)
    axes["words"].set_axis_off()
    axes["words"].text(0, 0.95, "", va="top", in_layout=False).set(**as_text(words))
    return figure


def _draw_foci(
    before_axes: Any, after_axes: Any, before: NDArray[Any], after: NDArray[Any]
) -> None:
    # One colour scale for both, in amplitude: in intensity the speckle would be invisible.
    top = np.sqrt(max(before.max(), after.max()))
    window = _lit_window(before + after)
    for axes, intensity, title in ((before_axes, before, "before"), (after_axes, after, "after")):
        image = axes.imshow(np.sqrt(intensity[window]), cmap="inferno", vmin=0, vmax=top)
        axes.set(title=f"Focus {title}: peak {intensity.max():.2g}", xticks=[], yticks=[])
        axes.figure.colorbar(image, ax=axes, shrink=0.8, label="amplitude")


def _lit_window(intensity: NDArray[Any]) -> tuple[slice, slice]:
    """A square around all that is brighter than a thousandth of the peak."""
    lit = np.argwhere(intensity >= intensity.max() / 1000)
    low, high = lit.min(axis=0), lit.max(axis=0)
    reach = int((high - low).max()) // 2 + 3
    rows, columns = (slice(max(c - reach, 0), c + reach + 1) for c in (low + high) // 2)
    return rows, columns
