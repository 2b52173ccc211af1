"""For people to look at: a progress bar, a live plot and pictures of stored runs."""

from .live import LivePlot, has_display
from .plots import plot
from .progress import Progress
from .report import report

__all__ = ["LivePlot", "Progress", "has_display", "plot", "report"]
