"""A simulated hardware-timed rig. Its panel and board run in another process, on their clock."""

import json
import math
import mmap
import subprocess
import sys
import tempfile
import threading
import time
import weakref
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from cdash_plans.algorithm import Wavefront
from cdash_plans.checks import real_number, whole_number
from devices import SoftLaserPower
from devices.hologram.encoder import Frame
from devices.triggered import FrameTimes, Gate, GatedPhotodiode, GatedPMT, TriggeredSLM
from devices.triggered.matching import evenly_spaced

from .triggered_hardware import CHANNELS, NOMINAL_POWER

_FULL_POWER = 50.0
# Seconds to which the board times the start of a batch.
_RESOLUTION = 1e-5


class SimulatedBoard:
    """The `Board` of a `TriggeredRig`, and the line to its process."""

    channels, lag = CHANNELS, 0.0

    def __init__(self, shape: tuple[int, ...], **hardware: Any) -> None:
        folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        path = Path(folder.name) / "frames"
        with path.open("w+b") as file:
            file.truncate(math.prod(shape))
            self._memory = mmap.mmap(file.fileno(), 0)
        self._process = subprocess.Popen(
            [sys.executable, "-m", "sim_devices.triggered_hardware"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            cwd=Path(__file__).parents[1],
            # Ctrl-C must not end the shutter's process before the plan has closed it.
            process_group=None if sys.platform == "win32" else 0,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        self.close = weakref.finalize(self, _end, self._process, self._memory, folder)
        self._lock = threading.Lock()
        # When the board's clock began, on ours.
        self._began, self._gate_length = math.inf, 0.0
        self._write({"path": str(path), "shape": shape, **hardware})

    def ask(self, *request: Any) -> Any:
        assert self._process.stdout is not None
        with self._lock:
            self._write(request)
            if not (line := self._process.stdout.readline()):
                raise ConnectionError("the simulated rig's process has ended")
        answer, now = json.loads(line)
        self._began = min(time.perf_counter() - now, self._began)
        return answer

    def play(self, frames: Frame) -> float:
        """Returns the time at which the first is shown."""
        self._memory[: frames.nbytes] = np.ascontiguousarray(frames).data
        return float(self.ask("play", len(frames)))

    def now(self) -> float:
        return float(self.ask("now"))

    def arm(self, delay: float, dwells: Mapping[str, float]) -> None:
        self._gate_length = delay + max(dwells.values())
        self.ask("arm", delay, dwells)

    def gates(self, start: float, end: float) -> list[Gate]:
        while True:
            self.wait_until(end + self._gate_length)
            if (gates := self.ask("gates", start, end)) is not None:
                return [Gate(*gate) for gate in gates]

    def read(self, channel: str, dwell: float) -> float:
        start = self.now()
        self.wait_until(start + dwell)
        return float(self.ask("read", channel, start, dwell))

    def wait_until(self, moment: float) -> None:
        time.sleep(max(moment + self._began - time.perf_counter(), 0))

    def _write(self, request: object) -> None:
        assert self._process.stdin is not None
        self._process.stdin.write(json.dumps(request).encode() + b"\n")
        self._process.stdin.flush()


class TriggeredRig:
    """A two-photon point target behind a phase screen, and an 8-bit panel that plays batches.

    The optics are simpler than `SimulatedMicroscope`'s, so that they keep up with the panel: they
    see one row of pixels in each grating period.

    Parameters
    ----------
    aberration
        The screen's rms phase in radians.
    photons
        The mean count of one read in a perfect focus, at the starting power and dwell.
    response_time
        Seconds from a pulse until the light changes.
    tells_times
        False gives a panel that does not say when a batch begins, and only plays it to its end.
    **slm
        Passed to `TriggeredSLM`.

    Attributes
    ----------
    slm, pmt, photodiode, laser
        The devices. The laser starts at 20 mW with its shutter open.
    """

    def __init__(
        self,
        seed: int = 0,
        *,
        aberration: float = 1.2,
        photons: float = 10_000.0,
        shot_noise: bool = True,
        shape: tuple[int, int] = (540, 960),
        pattern_size: int = 400,
        grating_period: int = 10,
        frame_period: float = 1 / 1440,
        response_time: float = 2e-4,
        gate_delay: float = 3e-4,
        dwell: float = 3e-4,
        batch_size: int = 24,
        tells_times: bool = True,
        **slm: Any,
    ) -> None:
        size = whole_number("pattern_size", pattern_size, 2)
        if size % whole_number("grating_period", grating_period, 2):
            raise ValueError("pattern_size must be a multiple of grating_period")
        if unknown := {"bit_depth", "grating_order", "grating_axis"} & set(slm):
            raise ValueError(f"the optics of this rig cannot follow {min(unknown)}")
        self._period = real_number("frame_period", frame_period, above=0)
        self._tells_times = tells_times
        self.board = board = SimulatedBoard(
            (whole_number("batch_size", batch_size, 1), size // grating_period, size),
            grating_period=grating_period,
            power_fraction=slm.get("power_fraction", 0.2),
            frame_period=frame_period,
            response_time=real_number("response_time", response_time, at_least=0),
            seed=whole_number("seed", seed, 0),
            aberration=real_number("aberration", aberration, at_least=0),
            count_rate=real_number("photons", photons, at_least=0)
            / real_number("dwell", dwell, above=0),
            shot_noise=shot_noise,
        )
        self.slm = TriggeredSLM(
            self._play,
            shape,
            board=board,
            pattern_size=size,
            grating_period=grating_period,
            frame_period=frame_period,
            gate_delay=gate_delay,
            batch_size=batch_size,
            **slm,
        )
        rows, columns = self.slm.encoding.window
        self._sampled = slice(rows.start + grating_period // 2, rows.stop, grating_period), columns
        self.pmt = GatedPMT(board, "counts", dwell=dwell)
        self.photodiode = GatedPhotodiode(board, "power", dwell=dwell)
        self.laser = SoftLaserPower(
            lambda power: board.ask("write_power", power),
            limits=(0, _FULL_POWER),
            write_shutter=lambda is_open: board.ask("write_shutter", is_open),
        )
        board.now()  # The process may take longer to start than a device waits.
        self.slm.set(Wavefront.uniform()).wait()
        self.laser.set(NOMINAL_POWER).wait()
        self.laser.shutter.put(1)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """End the process."""
        self.board.close()

    def disturb(
        self,
        batch: int = 0,
        *,
        missed: Sequence[int] = (),
        extra: Sequence[float] = (),
        held: Sequence[int] = (),
    ) -> None:
        """Spoil one batch, where 0 is the next.

        The pulses of the frames in `missed` are lost, and `extra` ones come that many frame
        periods after its start. The panel misses its own trigger after the frames in `held`.
        """
        self.board.ask("disturb", batch, list(missed), list(extra), list(held))

    def disturb_at_random(self, missed: float = 0.0, extra: float = 0.0) -> None:
        """From now on, each frame loses its pulse or gets another with these probabilities."""
        chances = {"missed": missed, "extra": extra}.items()
        self.board.ask("set_chances", *(real_number(*c, at_least=0, at_most=1) for c in chances))

    def history(self, start: float = 0.0) -> NDArray[np.float64]:
        """Ground truth: the board's time, the pupil's power and the Strehl ratio at each change."""
        return np.array(self.board.ask("history", start))

    def _play(self, frames: Frame) -> FrameTimes | None:
        count, start = len(frames), self.board.play(frames[:, *self._sampled])
        if self._tells_times:
            return lambda: evenly_spaced(start, count, self._period, _RESOLUTION)
        while self.board.now() < (last := start + (count - 1) * self._period):
            self.board.wait_until(last)
        return None


def _end(
    process: "subprocess.Popen[bytes]",
    memory: mmap.mmap,
    folder: "tempfile.TemporaryDirectory[str]",
) -> None:
    process.kill()
    process.communicate()
    # Windows cannot delete a file that is mapped.
    memory.close()
    folder.cleanup()
