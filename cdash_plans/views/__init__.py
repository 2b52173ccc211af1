"""For people to look at: a progress bar, a live plot and a report."""

from .live import LivePlot, has_display
from .progress import Progress
from .report import report

__all__ = ["LivePlot", "Progress", "has_display", "report"]
