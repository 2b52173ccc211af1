"""The panels that the studies' pictures share."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike, NDArray

from .study import METHOD_NAMES, Results

COLOURS = {"cdash": "tab:orange", "dash": "tab:blue"}


def band(axes: Axes, x: ArrayLike, curves: ArrayLike, colour: str, **style: Any) -> None:
    """The mean of `curves`, and a standard deviation to either side."""
    mean, spread = np.mean(curves, axis=0), np.std(curves, axis=0)  # type: ignore[arg-type]
    axes.plot(x, mean, color=colour, **style)
    axes.fill_between(x, mean - spread, mean + spread, color=colour, alpha=0.2, linewidth=0)


def signal_curves(
    axes: Axes, results: Results, variant: str, *, from_start: bool = False, **style: Any
) -> None:
    suffix = style.pop("suffix", "")
    for method, name in METHOD_NAMES.items():
        runs = results(variant, method)
        curves = [run.signals / (run.signals[0] if from_start else 1) for run in runs]
        band(axes, runs[0].measurements, curves, COLOURS[method], label=name + suffix, **style)
    unit = "uncorrected" if from_start else "perfect focus"
    axes.set(xlabel="mode measurements", ylabel=f"signal / {unit}", title=variant)
    axes.legend(fontsize="small")


def picture(axes: Axes, image: NDArray[Any], title: str, cmap: str = "gray") -> None:
    axes.imshow(image, cmap=cmap, vmin=0, interpolation="nearest")
    axes.set(title=title, xticks=[], yticks=[])


def phase_picture(axes: Axes, field: NDArray[Any], title: str) -> None:
    axes.imshow(np.angle(field), cmap="twilight", vmin=-np.pi, vmax=np.pi, interpolation="nearest")
    axes.set(title=title, xticks=[], yticks=[])


def section_picture(axes: Axes, section: tuple[Any, Any, Any], title: str) -> None:
    x, heights, amplitude = section
    axes.pcolormesh(x, heights, amplitude, cmap="Reds", vmin=0, vmax=0.25)
    axes.set(title=title, xlabel="x / wavelength", ylabel="z / wavelength", aspect="equal")
