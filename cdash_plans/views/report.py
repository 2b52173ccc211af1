"""One picture of a stored correction."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ..algorithm.focus import MOVES
from ..captions import as_text, heading
from ..correction.plots import CorrectionPanels, draw_zernike, own_coefficients
from ..correction.prefixes import stream_prefixes
from ..correction.replay import load_correction, read_setup
from ..diagnosis import last_word
from ..storage.record import RunRecord
from .comparison import compare

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def report(
    run: Any,
    *,
    focus: tuple[NDArray[Any], NDArray[Any]] | None = None,
    stream_prefix: str | None = None,
) -> "Figure":
    """The signal, the masks and the result of a correction run.

    `focus` adds pictures of the focal intensity before and after, from a simulator or a camera.
    Of a run with several corrections, it compares them all unless `stream_prefix` picks one.
    """
    from matplotlib.figure import Figure

    record = RunRecord.of(run)
    prefixes = stream_prefixes(record) if stream_prefix is None else [stream_prefix]
    if len(prefixes) > 1:
        comparison = compare(record).plot()
        comparison.suptitle("").set(**as_text(heading(record)))
        return comparison
    (prefix,) = prefixes or [""]
    correction = load_correction(record, stream_prefix=prefix)
    layout = [["signal", "phase", "amplitude"]]
    if focus is not None:
        layout.append(["words", "before", "after"])
    else:
        layout.append(["words"] * 3)
    heights = [1, 0.25 if focus is None else 1]
    inches = 4.8 if focus is None else 7
    coefficients = own_coefficients(correction, len(read_setup(record, prefix).base))
    if correction.kept is correction and coefficients.keys() - set(MOVES):
        layout.insert(1, ["zernike"] * 3)
        heights.insert(1, 0.4)
        inches += 1.8
    figure = Figure(figsize=(12, inches), layout="constrained")
    axes = figure.subplot_mosaic(
        layout,  # type: ignore[arg-type]
        width_ratios=[1.4, 1, 1],
        height_ratios=heights,
    )
    figure.suptitle("").set(**as_text(heading(record, prefix)))
    panels = CorrectionPanels(axes["signal"], axes["phase"], axes["amplitude"])
    panels.show(record, correction, prefix)
    if "zernike" in axes:
        draw_zernike(axes["zernike"], coefficients)
    if focus is not None:
        _draw_foci(axes["before"], axes["after"], *focus)

    sentences = last_word(record, stream_prefix=prefix)
    width = 150 if focus is None else 50
    words = "\n\n".join(textwrap.fill(sentence, width) for sentence in sentences)
    axes["words"].set_axis_off()
    axes["words"].text(0, 0.95, "", va="top", in_layout=False).set(**as_text(words))
    return figure


def _draw_foci(
    before_axes: Any, after_axes: Any, before: NDArray[Any], after: NDArray[Any]
) -> None:
    # Each has its own scale: on the corrected focus's, the speckle would be black.
    window = _lit_window(before + after)
    for axes, intensity, title in ((before_axes, before, "before"), (after_axes, after, "after")):
        image = axes.imshow(intensity[window], cmap="inferno", vmin=0)
        axes.set(title=f"Focus {title}: peak {intensity.max():.2g}", xticks=[], yticks=[])
        axes.figure.colorbar(image, ax=axes, shrink=0.8, label="intensity, on its own scale")


def _lit_window(intensity: NDArray[Any]) -> tuple[slice, slice]:
    """A square around all that is brighter than a thousandth of the peak."""
    lit = np.argwhere(intensity >= intensity.max() / 1000)
    low = lit.min(axis=0)
    high = lit.max(axis=0)
    reach = int((high - low).max()) // 2 + 3
    rows, columns = (slice(max(c - reach, 0), c + reach + 1) for c in (low + high) // 2)
    return rows, columns
