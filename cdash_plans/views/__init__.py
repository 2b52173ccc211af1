"""For people to look at: a progress bar, a live plot and pictures of stored runs."""

from .comparison import Comparison, compare
from .live import LivePlot, has_display
from .plots import plot
from .progress import Progress
from .report import report
from .window import show

__all__ = ["Comparison", "LivePlot", "Progress", "compare", "has_display", "plot", "report", "show"]
