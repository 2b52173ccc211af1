"""Algorithm 1's `phi_slm`: from a wavefront to the grey levels of the panel."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cdash_plans.algorithm import PhaseStep, Wavefront
from cdash_plans.algorithm.base import Base, base_cycles, base_parts
from cdash_plans.algorithm.modes import axis_wave
from cdash_plans.algorithm.zernike import Zernike, zernike_terms
from cdash_plans.frames import GreyFrame, PhaseFrame

from .efficiency import depth_curve
from .encoding import Encoding
from .levels import grey_levels
from .precision import PRECISIONS
from .stretching import squeezed

Target = Wavefront | PhaseStep | GreyFrame | PhaseFrame
Frame = NDArray[np.unsignedinteger[Any]]

# Seconds to wait for another thread's encoder, which may have to compile its loops first.
LONGEST_ENCODING = 60.0
# In waves. It puts the uniform grating in the middle of the grey scale. Across the wrap from white
# to black, a short stroke or crosstalk between pixels would all but put the beam out.
_PISTON = 0.5
# Where the beams cancel, what is left is rounding. This floor keeps it from being scaled up.
_CANCELLED = 1e-9
_FAINTEST_REFERENCE = 1e-6
_NO_BASIS = np.empty((0, 0), "f4")
_SAME_FIELD = np.empty((0, 0), complex), _NO_BASIS, _NO_BASIS, np.empty((0, 0, 0), "f4")
_NO_TERMS = zernike_terms([], 0)
_SAME_PHASE: tuple[Any, ...] = *_NO_TERMS, _NO_BASIS


class _Response(NamedTuple):
    """`kernels.write_steps` explains these."""

    depth: tuple[np.float32, ...]
    arctan: tuple[np.float32, ...]
    sawtooth: NDArray[np.float32]
    flatness: NDArray[np.float32]
    bins: int
    grey_of_bin: NDArray[np.uint16]
    table_starts: NDArray[np.uint16]


class Encoder:
    """Makes frames for one `Encoding`. A frame depends on its target alone, not on earlier ones.

    Around the pattern the panel holds the `background`: the darkest grating, which sends stray
    light to the iris. An encoder has scratch space, so only one thread may use it at a time.
    """

    def __init__(self, encoding: Encoding) -> None:
        from . import kernels

        self.encoding = encoding
        self._kernels = kernels
        self._shape = height, width = encoding.pattern_shape
        self._next_order = 2 * encoding.iris_radius
        axis, period = encoding.grating_axis, encoding.grating_period
        rows, columns = encoding.window
        terms, arctan = PRECISIONS[encoding.dtype]
        self._depth = depth_curve(period, encoding.grating_order, encoding.efficiency_table, terms)
        if encoding.power_fraction < self._depth.floor:
            raise ValueError(
                f"power_fraction is {encoding.power_fraction:g}, but the efficiency table never "
                f"falls below {self._depth.floor:.3g} of its peak"
            )

        # Integers with zero mean: a mean would add a phase that varies with the depth.
        along = np.arange(encoding.shape[axis]) - encoding.window[axis].start
        sawtooth = np.expand_dims((2 * (along % period) - (period - 1)) / (2 * period), 1 - axis)

        self._bins, table, efficiency = grey_levels(encoding)
        self._grey_of_bin = table.ravel()
        self._power_fraction = min(encoding.power_fraction / efficiency, 1.0)
        # Dithering runs across the grating, so that the two cannot beat.
        across = np.arange(encoding.shape[1 - axis] if len(table) > 1 else 1)
        self._table_starts = np.expand_dims(across % len(table) * self._bins, axis)
        self.background = self._grey(_PISTON + self._depth.darkest_depth * sawtooth)
        flatness: NDArray[Any] = np.zeros((1, width))
        if encoding.flatness_map is not None:
            flatness = encoding.flatness_map.waves[rows, columns]

        def first_rows(values: NDArray[Any], count: int) -> NDArray[Any]:
            """Of the pattern's window, in which the rows repeat after `count`."""
            return np.broadcast_to(values, encoding.shape)[rows, columns][:count]

        self._response = self._bare_response = _Response(
            tuple(self._depth.coefficients.astype(np.float32)),
            tuple(np.float32(self._bins * term) for term in arctan),
            _aligned(self._bins * first_rows(sawtooth, 1 if axis else period)),
            _aligned(self._bins * ((_PISTON + flatness) % 1)),
            self._bins,
            self._grey_of_bin,
            first_rows(self._table_starts, len(table) if axis else 1).astype(np.uint16, order="C"),
        )
        padded, tile = _padded(width), kernels.TILE
        peaks = _zeros(-(-height // tile[0]), padded // tile[1])
        self._scratch = _zeros(2, height, padded), peaks, _zeros(height * padded), _zeros(2, padded)
        self._profiles = _zeros(2, 0, 0)
        self._corner = rows.start, columns.start
        self._reference: Wavefront | None = None
        self._shading = self._no_shading = _aligned(np.ones((1, width)))
        # The base that the response holds, and its factors that are no Zernike terms.
        self._base: Base | None = ()
        self._rest: Base | None = ()
        self._rest_phase, self._whole_phase = self._response.flatness, _zeros(height, width)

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
            finest = int(np.square(target.frequencies).sum(axis=1).max()) ** 0.5
            self._check_frequency(finest, target.base)
        elif isinstance(target, PhaseStep):
            self._check_frequency(math.hypot(*target.frequency), target.reference.base)
        else:
            raise TypeError(
                "an SLM shows a Wavefront, a GreyFrame or a PhaseFrame, "
                f"not {type(target).__name__}"
            )

    def _check_frequency(self, cycles: float, base: Base) -> None:
        encoding = self.encoding
        # The real iris is not known here, but it must stop the next order.
        if cycles + base_cycles(base) >= self._next_order:
            on_base = f" on a base of {base_cycles(base):.1f}" if base else ""
            raise ValueError(
                f"modes of {cycles:.1f} cycles{on_base} do not pass the iris: with pattern_size "
                f"{encoding.pattern_size} and grating_period {encoding.grating_period}, the next "
                f"order lies at {self._next_order:.1f}. Use fewer modes or a shorter "
                "grating_period"
            )

    def frame(self, target: Target) -> Frame:
        """A new array of the whole panel."""
        if isinstance(target, GreyFrame):
            return target.grey.astype(self.encoding.dtype)
        if isinstance(target, PhaseFrame):
            return self._grey(target.phase / (2 * np.pi))
        panel = self.background.copy()
        self.draw(target, panel)
        return panel

    def draw(self, target: Wavefront | PhaseStep, panel: Frame) -> None:
        """Rewrite the pattern's window in `panel`, an array that `frame` made for a wavefront."""
        encoding = self.encoding
        if panel.shape != encoding.shape:
            raise ValueError(f"the frame has shape {panel.shape}, the panel {encoding.shape}")
        self._prepare([_as_step(target)], panel[None], self._corner)()

    def draw_mode(self, steps: Sequence[PhaseStep], panels: Frame) -> None:
        """As `draw`, for one mode's `steps` and a stack of as many panels."""
        if panels.shape != (len(steps), *self.encoding.shape):
            raise ValueError(f"{len(steps)} steps cannot be drawn in panels of {panels.shape}")
        self._prepare(steps, panels, self._corner)()

    def prepare_patterns(self, targets: Sequence[Wavefront | PhaseStep]) -> Callable[[], Frame]:
        """The part of drawing one mode's steps, or one wavefront, that needs the GIL.

        Call the result next. It does the rest, and gives a new stack of the pattern's window alone.
        """
        patterns = np.empty((len(targets), *self._shape), self.encoding.dtype)
        return self._prepare(list(map(_as_step, targets)), patterns, (0, 0))

    def _prepare(
        self, steps: Sequence[PhaseStep], panels: Frame, corner: tuple[int, int]
    ) -> Callable[[], Frame]:
        reference, (height, width) = steps[0].reference, self._shape
        # All phase steps of a mode share the reference's field, so it is summed only once.
        terms = _SAME_FIELD
        if not (self._reference and reference.has_sum_of(self._reference)):
            self._reference, self._spectrum = None, reference.spectrum()
            down, across = (_real_basis(reference.reach, side) for side in self._shape)
            if self._profiles.shape[1:] != across.shape:
                self._profiles = _zeros(2, *across.shape)
            terms = self._spectrum, down, across, self._profiles
        zernike = _SAME_PHASE
        if reference.base != self._base:
            self._base, zernike = None, self._use_base(reference.base)
        row, column = steps[0].frequency
        arguments = (
            terms,
            bool(reference.phase_only),
            zernike,
            self._shading,
            np.array(list(map(self._test_beam, steps))),
            _planar_wave(row, height),
            _planar_wave(column, width),
            self._power_fraction * reference.transmission,
            self._depth.floor,
            tuple(self._response),
            self._scratch,
        )

        def draw() -> Frame:
            self._kernels.write_steps(*arguments, panels, *corner)
            self._reference, self._base = reference, reference.base
            return panels

        return draw

    def _use_base(self, base: Base) -> tuple[Any, ...]:
        """A base's phase joins the flatness map, so it costs a frame nothing.

        Zernike terms change from frame to frame while auto measures them. So they are returned for
        the kernel to add, which needs no GIL.
        """
        (height, width), flatness = self._shape, self._bare_response.flatness
        smooth = [each for each in base if isinstance(each, Zernike) and height == width]
        if (rest := tuple(each for each in base if each not in smooth)) != self._rest:
            self._rest, self._rest_phase, self._shading = None, flatness, self._no_shading
            if rest:
                phase, intensity = base_parts(rest, max(self._shape))
                phase = squeezed(phase, self._shape, wraps=True)
                phase *= np.float32(self._bins / (2 * np.pi))
                self._rest_phase = phase + flatness
                if intensity is not None:
                    self._shading = squeezed(intensity, self._shape)
            self._rest = rest
        terms = zernike_terms(smooth, height) if smooth else _NO_TERMS
        phase = self._whole_phase if len(terms.modes) else self._rest_phase
        self._response = self._bare_response._replace(flatness=phase)
        return *terms, self._rest_phase

    def _test_beam(self, step: PhaseStep) -> tuple[float, float, float]:
        """Its two parts and the mean intensity with it, for a reference of amplitude 1."""
        test = step.test_amplitude / max(step.reference_amplitude, _FAINTEST_REFERENCE)
        (row, column), reach = step.frequency, step.reference.reach
        # The modes are orthonormal, so the two beams interfere only in the test mode.
        shared = 0j
        if abs(row) <= reach and abs(column) <= reach:
            shared = self._spectrum.item(row + reach, column + reach)
        mean_intensity = 1 + abs(test) ** 2 + 2 * (shared.conjugate() * test).real
        return test.real, test.imag, max(mean_intensity, _CANCELLED)

    def _grey(self, waves: NDArray[Any]) -> Frame:
        encoding = self.encoding
        if encoding.flatness_map is not None:
            waves = waves + encoding.flatness_map.waves
        bins = np.rint(waves * self._bins).astype(np.int64) % self._bins
        grey = self._grey_of_bin[self._table_starts + bins] if self._grey_of_bin.size else bins
        return np.broadcast_to(grey, encoding.shape).astype(encoding.dtype, order="C")


def mode_of(target: object) -> object:
    """Equal for the steps of one mode, which are drawn together. Any other target stands alone."""
    return (id(target.reference), target.frequency) if isinstance(target, PhaseStep) else id(target)


def _as_step(target: Wavefront | PhaseStep) -> PhaseStep:
    return target if isinstance(target, PhaseStep) else PhaseStep(target, (0, 0), 0, 0)


def _padded(size: int) -> int:
    return -(-size // 64) * 64


def _zeros(*shape: int) -> NDArray[np.float32]:
    """An array that starts on a cache line. The sums take half the time on one."""
    count = math.prod(shape)
    spacious = np.zeros(count + 16, np.float32)
    start = -spacious.ctypes.data % 64 // 4
    return spacious[start : start + count].reshape(shape)


def _aligned(values: NDArray[Any]) -> NDArray[np.float32]:
    copy = _zeros(*values.shape)
    copy[:] = values
    return copy


@lru_cache(maxsize=1024)
def _planar_wave(cycles: int, size: int) -> NDArray[np.float32]:
    wave = np.pad(axis_wave(cycles, size), (0, _padded(size) - size))
    return _aligned(np.array([wave.real, wave.imag]))


@lru_cache(maxsize=8)
def _real_basis(reach: int, size: int) -> NDArray[np.float32]:
    """Cosines and sines of 0 ... `reach` cycles, filled up to a multiple of four each."""
    waves = axis_wave(np.arange(4 * (reach // 4 + 1)), size)
    return _aligned(np.concatenate([waves.real, waves.imag]))
