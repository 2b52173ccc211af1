"""A Texas Instruments PLM with 24 holograms in each video frame, through slmsuite."""

import time
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cdash_plans.algorithm import Wavefront
from cdash_plans.checks import real_number

from ..hologram.encoder import Frame
from ..triggered import FrameTimes, TriggeredSLM
from ..triggered.matching import evenly_spaced
from ..triggered.protocols import Window
from .ni_clocked import NiBoard
from .suite import phase_response

_HOLOGRAMS = 24
# The controller ends the last pattern of a video frame with this many seconds of black (DLPU102).
_BLACK_TIME = 105e-6
# How far a pulse may be from its time, as a share of the exposure.
_TOLERANCE = 0.05
# The controller does not answer for this many seconds after its table has changed.
_BUSY_TIME = 1.0


def plm_slm(
    device: Any,
    board: NiBoard,
    *,
    gate_delay: float = 1.5e-4,
    latency: tuple[float, float] = (0.0, 0.05),
    video_rate: float = 60.0,
    colours: str = "GRB",
    **options: Any,
) -> TriggeredSLM:
    """A `TriggeredSLM` on slmsuite's `PLM`, with its 16 uneven levels. It has never met hardware.

    Wire TRIG_OUT_2 to the board's `marks`, from which the holograms are then timed. Give the board
    `pulses` too only if TRIG_OUT_1 shows an edge for every hologram: without dark time it may not.
    If slmsuite holds the controller's USB line, this sets up 24 patterns, with TRIG_OUT_2 on the
    first alone; if not, do so in TI's program. That parks the mirrors for four seconds, so close
    the shutter first.

    The mirrors' travel is taken to be a wave at the device's `wav_design_um`, and less at a
    longer `wav_um`, unless it has a measured gamma.

    Parameters
    ----------
    latency
        The least and the most seconds from a flip of the screen until the mirrors begin that
        video frame. A batch stays on the screen for their difference, so only a narrow range lets
        batches follow without a gap. Confirm it with `check_frame_order`.
    video_rate
        Video frames a second. Each hologram gets a 24th of one, less 105 µs in which it may be
        black. The gate must end before those.
    colours
        The order in which the controller's bit positions run through the video's colours.
    **options
        Those of `TriggeredSLM`.
    """
    if not hasattr(device, "electrode_layout"):
        raise TypeError(f"device must be slmsuite's PLM, not {type(device).__name__}")
    if "marks" not in board.terminals:
        raise ValueError("a PLM's board needs a terminal for marks")
    if sorted(colours) != sorted("RGB"):
        raise ValueError(f'colours must be an order of "RGB", not {colours!r}')
    if len(latency) != 2:
        raise ValueError(f"latency must be (least, most), not {latency!r}")
    least = real_number("the least latency", latency[0], at_least=0)
    most = real_number("the most latency", latency[1], at_least=least)
    video_period = 1 / real_number("video_rate", video_rate, at_least=1, at_most=60.1)
    exposure_us = int(1e6 * video_period / _HOLOGRAMS)
    exposure = 1e-6 * exposure_us
    tolerance = _TOLERANCE * exposure
    pack = _packer(device, colours)
    held_until = 0.0

    def play(frames: Frame) -> FrameTimes:
        nonlocal held_until
        video = pack(frames)
        while (remaining := held_until - board.now()) > 0:
            time.sleep(remaining)
        device._set_phase_hw(video)
        # The last video frame to begin before this is ours, if no other can have got there yet.
        surely_shown = board.now() + board.lag + most
        held_until = surely_shown - least
        return partial(times, surely_shown, len(frames))

    def times(surely_shown: float, count: int) -> list[Window] | None:
        marks = board.marks(surely_shown - 2.5 * video_period, surely_shown)
        # A mark may be lost or stray like any pulse, so the one before it must agree.
        if len(marks) < 2 or surely_shown - marks[-1] > video_period + tolerance:
            return None
        if abs(marks[-1] - marks[-2] - video_period) > exposure / 4:
            return None
        return evenly_spaced(marks[-1], count, exposure, tolerance + 1 / board.rate)

    if options.get("phase_table") is None:
        options["phase_table"] = phase_response(device, is_nominal=_has_nominal_gamma(device))
    slm = TriggeredSLM(
        play,
        tuple(device.shape),
        board=board,
        bit_depth=device.bitdepth,
        frame_period=exposure - _BLACK_TIME,
        gate_delay=gate_delay,
        batch_size=_HOLOGRAMS,
        **options,
    )
    if "pulses" not in board.terminals:
        board.count_from_marks(_HOLOGRAMS, exposure)
    # Before the mirrors move again, since slmsuite has left the screen blank.
    play(slm.encode(Wavefront.uniform())[None])
    if device.dlpc900 is not None:
        _set_up_patterns(device.dlpc900, exposure_us)
        time.sleep(3 * video_period)
    slm.set(Wavefront.uniform()).wait()
    return slm


def _has_nominal_gamma(device: Any) -> bool:
    """slmsuite gives a PLM its model's displacements as a whole wave, at any wavelength."""
    ratios = np.array(device.model_config["displacement_ratios"])
    return bool(np.allclose(device.gamma.tolist(), ratios * (1 - 1 / len(ratios))))


def _set_up_patterns(controller: Any, exposure_us: int) -> None:
    from slmsuite.hardware.slms import texasinstruments

    controller.stop_pattern()
    # slmsuite takes each pattern's exposure from this constant, which suits only 60 Hz.
    usual = texasinstruments.DLPC900_EXPOSURE_US
    texasinstruments.DLPC900_EXPOSURE_US = exposure_us
    try:
        for bit in range(_HOLOGRAMS):
            first = bit == 0
            controller.define_pattern(
                bit, color=1, wait_for_trigger=first, trigger_out2=first, bit_position=bit
            )
    finally:
        texasinstruments.DLPC900_EXPOSURE_US = usual
    controller.configure_pattern_lut(_HOLOGRAMS)
    time.sleep(_BUSY_TIME)
    controller.start_pattern()


def _packer(device: Any, colours: str) -> Callable[[Frame], NDArray[np.uint8]]:
    """A function that packs frames as slmsuite's electrode map and `bitpack` do, but faster."""
    layout, memory = (
        np.array(each.tolist()) for each in (device.electrode_layout, device.memory_lut)
    )
    if layout.shape != (2, 2):
        raise ValueError(f"a mirror must have 2 x 2 electrodes, not {layout.shape}")
    flipped = tuple(axis for axis, flip in enumerate(device.data_flip) if flip)
    # For each level, the four electrodes' bits as the four bytes of one number.
    bits = (memory[:, None, None] >> np.flip(layout, flipped)) & 1
    electrodes = (bits.reshape(-1, 4) << 8 * np.arange(4)).sum(axis=1).astype(np.uint32)
    # Two holograms' levels make one byte, which halves the look-ups.
    electrodes = np.resize(electrodes, 16)
    pairs = (electrodes[:, None] << 1 | electrodes).ravel()
    rows, columns = device.shape
    video = np.empty((3, 2 * rows, 2 * columns), np.uint8)
    planes = np.array(["RGB".index(colour) for colour in colours])
    flips = (0 in flipped, 1 in flipped)
    kernel = _compiled_packing()

    def pack(frames: Frame) -> NDArray[np.uint8]:
        kernel(frames, pairs, planes, *flips, video.view("<u2"))
        return video

    return pack


@cache
def _compiled_packing() -> Any:
    import numba

    return numba.njit(nogil=True)(_pack)


def _pack(
    frames: Any, pairs: Any, planes: Any, flip_rows: bool, flip_columns: bool, video: Any
) -> None:
    """Write the electrodes' bits for `frames` into `video`, two electrodes to a number."""
    count, rows, columns = frames.shape
    levels = np.empty((4, columns), np.uint8)
    packed = np.empty(columns, np.uint32)
    for colour in range(3):
        for row in range(rows):
            for pair in range(4):
                # A short batch is filled up with its last frame: an empty bit plane is a blank.
                first = frames[min(8 * colour + 2 * pair, count - 1), row]
                second = frames[min(8 * colour + 2 * pair + 1, count - 1), row]
                for column in range(columns):
                    levels[pair, column] = first[column] | second[column] << 4
            for column in range(columns):
                four = np.uint32(0)
                for pair in range(4):
                    four |= pairs[levels[pair, column]] << np.uint32(2 * pair)
                packed[columns - 1 - column if flip_columns else column] = four
            top = 2 * (rows - 1 - row if flip_rows else row)
            upper = video[planes[colour], top]
            lower = video[planes[colour], top + 1]
            for column in range(columns):
                upper[column] = packed[column] & 0xFFFF
                lower[column] = packed[column] >> 16
