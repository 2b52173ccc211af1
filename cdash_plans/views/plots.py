"""The plot of any stored run of this package."""

import textwrap
from typing import TYPE_CHECKING, Any

from ..calibration.plots import draw_calibration
from ..captions import as_text, heading
from ..correction.plots import draw_tracking
from ..diagnosis.plots import draw_check
from ..imaging import IMAGE_PLANS
from ..imaging.plots import draw_images
from ..storage.record import RunRecord
from .report import report

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot(run: Any, *, stream_prefix: str | None = None) -> "Figure":
    """A check, a calibration, an image or a tracking run, each its own way; else `report`.

    `stream_prefix` gives the report of that one of a run's corrections.
    """
    from matplotlib.figure import Figure

    record = RunRecord.of(run)
    drawers = {
        "calibrate": draw_calibration,
        "check_microscope": draw_check,
        "track_correction": draw_tracking,
        **dict.fromkeys(IMAGE_PLANS, draw_images),
    }
    draw = drawers.get(record.start.get("plan_name", ""))
    if draw is None or stream_prefix is not None:
        return report(record, stream_prefix=stream_prefix)
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    reason = textwrap.fill((record.stop or {}).get("reason") or "", 120)
    figure.suptitle("").set(**as_text(f"{heading(record)}\n{reason}".strip()), fontsize=10)
    if record.rows("primary") or record.rows("checks"):
        draw(figure, record)
    return figure
