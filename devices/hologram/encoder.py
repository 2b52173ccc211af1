"""Algorithm 1's `phi_slm`: from a wavefront to the grey levels of the panel."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cdash_plans.algorithm import PhaseStep, Wavefront
from cdash_plans.algorithm.modes import axis_wave
from cdash_plans.frames import GreyFrame, PhaseFrame

from .efficiency import depth_curve
from .encoding import Encoding
from .precision import PRECISIONS

Target = Wavefront | PhaseStep | GreyFrame | PhaseFrame
Frame = NDArray[np.unsignedinteger[Any]]

# In waves. It puts the uniform grating in the middle of the grey scale. Across the wrap from white
# to black, a short stroke or crosstalk between pixels would all but put the beam out.
_PISTON = 0.5
# Where the beams cancel, what is left is rounding. This floor keeps it from being scaled up.
_CANCELLED = 1e-9


class Encoder:
    """Makes frames for one `Encoding`. A frame depends on its target alone, not on earlier ones.

    Around the pattern the panel holds the darkest grating, which sends stray light to the iris.
    An encoder has scratch space, so only one thread may use it at a time.
    """

    def __init__(self, encoding: Encoding) -> None:
        from . import kernels

        self.encoding = encoding
        self._kernels = kernels
        size, period = encoding.pattern_size, encoding.grating_period
        rows, columns = encoding.window
        terms, self._arctan = PRECISIONS[encoding.dtype]
        self._depth = depth_curve(period, encoding.grating_order, encoding.efficiency_table, terms)
        if encoding.power_fraction < self._depth.floor:
            raise ValueError(
                f"power_fraction is {encoding.power_fraction:g}, but the efficiency table never "
                f"falls below {self._depth.floor:.3g} of its peak"
            )
        self._depth_polynomial = tuple(self._depth.coefficients.astype(np.float32))

        # Integers with zero mean: a mean would add a phase that varies with the depth.
        teeth = 2 * ((np.arange(encoding.shape[1]) - columns.start) % period) - (period - 1)
        sawtooth = teeth / (2 * period)
        self._sawtooth = _zeros(size)
        self._sawtooth[:] = sawtooth[columns]

        self._bins, self._grey_of_bin = encoding.levels, np.empty(0, np.uint16)
        if encoding.phase_table is not None:
            self._bins = min(32 * encoding.levels, 2**16)
            self._grey_of_bin = encoding.phase_table.inverse(self._bins)
        flatness = encoding.flatness_map
        self._flatness = _zeros(1 if flatness is None else size, size)
        self._flatness[:] = _PISTON + (0 if flatness is None else flatness.waves[rows, columns])

        self._background = self._grey(_PISTON + self._depth.darkest_depth * sawtooth)
        self._reference: Wavefront | None = None
        self._field = _zeros(2, size, _padded(size))
        self._peaks = _zeros(-(-size // kernels.TILE[0]), _padded(size) // kernels.TILE[1])
        self._intensities = _zeros(size * _padded(size))
        self._rows = _zeros(2, _padded(size))

    def check(self, target: object) -> None:
        """Raise if `target` cannot be shown."""
        encoding = self.encoding
        if isinstance(target, GreyFrame | PhaseFrame):
            image = target.grey if isinstance(target, GreyFrame) else target.phase
            if image.shape != encoding.shape:
                raise ValueError(f"the frame has shape {image.shape}, the panel {encoding.shape}")
            if isinstance(target, PhaseFrame):
                if not np.isfinite(image).all():
                    raise ValueError("a frame's phases must be finite")
            elif image.dtype.kind not in "iu" or image.min() < 0 or image.max() >= encoding.levels:
                raise ValueError(f"grey levels must be integers from 0 to {encoding.levels - 1}")
        elif isinstance(target, Wavefront):
            self._check_frequency(int(np.square(target.frequencies).sum(axis=1).max()) ** 0.5)
        elif isinstance(target, PhaseStep):
            self._check_frequency(math.hypot(*target.frequency))
        else:
            raise TypeError(
                "an SLM shows a Wavefront, a GreyFrame or a PhaseFrame, "
                f"not {type(target).__name__}"
            )

    def _check_frequency(self, cycles: float) -> None:
        encoding = self.encoding
        # The real iris is not known here, but it must stop the next order.
        if cycles >= 2 * encoding.iris_radius:
            raise ValueError(
                f"modes of {cycles:.1f} cycles do not pass the iris: with pattern_size "
                f"{encoding.pattern_size} and grating_period {encoding.grating_period}, the next "
                f"order lies at {2 * encoding.iris_radius:.1f}. Use fewer modes or a shorter "
                "grating_period"
            )

    def frame(self, target: Target) -> Frame:
        """A new array of the whole panel."""
        if isinstance(target, GreyFrame):
            return target.grey.astype(self.encoding.dtype)
        if isinstance(target, PhaseFrame):
            return self._grey(target.phase / (2 * np.pi))
        panel = self._background.copy()
        self.draw(target, panel)
        return panel

    def draw(self, target: Wavefront | PhaseStep, panel: Frame) -> None:
        """Rewrite the pattern's window in `panel`, an array that `frame` made for a wavefront."""
        encoding = self.encoding
        if panel.shape != encoding.shape:
            raise ValueError(f"the frame has shape {panel.shape}, the panel {encoding.shape}")
        step = target if isinstance(target, PhaseStep) else PhaseStep(target, (0, 0), 0, 0)
        self._load(step.reference)
        size, alpha = encoding.pattern_size, encoding.power_fraction
        down, across = _planar_wave(step.frequency[0], size), _planar_wave(step.frequency[1], size)
        beams = (self._field, step.reference_amplitude, step.test_amplitude, down, across)
        if step.phase_only:
            gain, level = 0.0, alpha
        else:
            mean = self._mean_intensity(step)
            clamp = self._kernels.clamp_and_adjust
            gain, level = clamp(*beams, self._peaks, self._intensities, mean, alpha), 0.0
        floor = self._depth.floor
        rows, columns = encoding.window
        self._kernels.write_pattern(
            *beams,
            gain / (1 - floor),
            (level - floor) / (1 - floor),
            self._depth_polynomial,
            self._arctan,
            self._sawtooth,
            self._flatness,
            self._bins,
            self._grey_of_bin,
            self._rows,
            panel,
            rows.start,
            columns.start,
        )

    def _mean_intensity(self, step: PhaseStep) -> float:
        """The modes are orthonormal, so the two beams interfere only in the test mode."""
        row, column = step.frequency
        reach = step.reference.reach
        shared = 0j
        if max(abs(row), abs(column)) <= reach:
            shared = step.reference_amplitude * complex(self._spectrum[row + reach, column + reach])
        return max(1 + 2 * (shared.conjugate() * step.test_amplitude).real, _CANCELLED)

    def _load(self, reference: Wavefront) -> None:
        """Compute the reference's field, which all phase steps of a mode share."""
        if reference is self._reference:
            return
        basis = _real_basis(reference.reach, self.encoding.pattern_size)
        self._spectrum = reference.spectrum()
        weights = _fold(_fold(self._spectrum, len(basis)).T, len(basis)).T
        profiles = _zeros(2, *basis.shape)
        self._kernels.along_rows(_planar(weights), basis, profiles)
        self._kernels.down_columns(profiles, basis, self._field)
        if reference.phase_only:
            self._kernels.keep_phase(self._field)
        else:
            self._find_peaks()
        self._reference = reference

    def _find_peaks(self) -> None:
        self._kernels.find_peaks(self._field, self._peaks)

    def _grey(self, waves: NDArray[Any]) -> Frame:
        encoding = self.encoding
        if encoding.flatness_map is not None:
            waves = waves + encoding.flatness_map.waves
        bins = np.rint(waves * self._bins).astype(np.int64) % self._bins
        grey = self._grey_of_bin[bins] if self._grey_of_bin.size else bins
        return np.broadcast_to(grey, encoding.shape).astype(encoding.dtype, order="C")


def _padded(size: int) -> int:
    return -(-size // 64) * 64


def _zeros(*shape: int) -> NDArray[np.float32]:
    """An array that starts on a cache line. The sums take half the time on one."""
    count = math.prod(shape)
    spacious = np.zeros(count + 16, np.float32)
    start = -spacious.ctypes.data % 64 // 4
    return spacious[start : start + count].reshape(shape)


def _planar(values: NDArray[np.complex128]) -> NDArray[np.float32]:
    return np.array([values.real, values.imag], dtype=np.float32, order="C")


@lru_cache(maxsize=1024)
def _planar_wave(cycles: int, size: int) -> NDArray[np.float32]:
    wave = _zeros(2, _padded(size))
    wave[:, :size] = _planar(axis_wave(cycles, size))
    return wave


@lru_cache(maxsize=8)
def _real_basis(reach: int, size: int) -> NDArray[np.float32]:
    """Cosines and sines of 0 ... `reach` cycles, filled up to a multiple of four each."""
    waves = axis_wave(np.arange(4 * (reach // 4 + 1)), size)
    basis = _zeros(2 * len(waves), size)
    basis[:] = np.concatenate([waves.real, waves.imag])
    return basis


def _fold(spectrum: NDArray[np.complex128], count: int) -> NDArray[np.complex128]:
    """From weights of -reach ... reach cycles down the rows to those of the real basis."""
    reach = len(spectrum) // 2
    positive, negative = spectrum[reach:], spectrum[reach::-1]
    folded = np.zeros((2, count // 2, spectrum.shape[1]), np.complex128)
    folded[0, : reach + 1] = positive + negative
    folded[0, 0] /= 2
    folded[1, : reach + 1] = 1j * (positive - negative)
    return folded.reshape(count, -1)
