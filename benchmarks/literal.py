"""The yardstick: Algorithm 1 copied literally, on Bluesky's default settings."""

from collections.abc import Callable
from typing import Any

import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp
import numpy as np
from bluesky.utils import MsgGenerator
from numpy.typing import NDArray
from ophyd.status import Status

from cdash_plans.algorithm import Wavefront, mode_frequencies
from devices.hologram import grating_efficiency

Array = NDArray[Any]


def plain_phi_slm(size: int, alpha: float = 0.2, period: int = 10) -> Callable[[Array], Array]:
    """`phi_slm` for one pattern size, with its grating and its table made beforehand."""
    depth = np.linspace(1, 0, 256)
    efficiency = grating_efficiency(depth, period)
    grating = 2 * np.pi * (np.arange(size) % period - (period - 1) / 2) / period

    def phi_slm(field: Array) -> Array:
        intensity = np.abs(field) ** 2
        for _ in range(3):
            intensity = np.clip(alpha * intensity / intensity.mean(), 0, 1)
        phase = np.angle(field) + np.interp(intensity, efficiency, depth) * grating
        return (np.mod(phase, 2 * np.pi) * (256 / (2 * np.pi))).astype(np.uint8)

    return phi_slm


class ArraySLM:
    """An instant SLM that is set to an array."""

    name, parent = "slm", None

    def set(self, frame: Array) -> Status:
        status = Status()
        status.set_finished()
        return status


def literal_plan(
    detectors: list[Any], num_modes: int, size: int, panel: tuple[int, int] | None
) -> MsgGenerator[None]:
    """One iteration. It sends the whole `panel` or, for None, the pattern alone."""
    phi_slm, slm, f = plain_phi_slm(size), ArraySLM(), 0.2
    frequencies = mode_frequencies(num_modes)
    modes = [Wavefront(frequencies[n : n + 1], np.ones(1)).field(size) for n in range(num_modes)]

    def sense() -> MsgGenerator[None]:
        correction = np.ones((size, size), dtype=complex)
        for mode in modes[1:]:
            gamma = np.sqrt(np.sum(np.abs(correction) ** 2)) / size
            weight = 0
            for phasor in np.exp(2j * np.pi * np.arange(1, 4) / 3):
                frame = phi_slm(np.sqrt(1 - f) / gamma * correction + np.sqrt(f) * phasor * mode)
                if panel:
                    frame = np.pad(frame, [(0, panel[0] - size), (0, panel[1] - size)])
                yield from bps.mv(slm, frame)
                reading = yield from bps.trigger_and_read(detectors)
                weight += np.sqrt(reading["pmt"]["value"]) * phasor / 3
            correction = correction + weight * mode

    return bpp.run_wrapper(sense())
