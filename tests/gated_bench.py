"""The bench as a hardware-timed rig, whose panel and board are a few lines of a lab's own."""

import time

from bench import PERIOD, SIZE, Bench

from devices.triggered import Gate, GatedPhotodiode, GatedPMT, TriggeredSLM


class GatedBench(Bench):
    channels, lag, now = ("counts", "power"), 0.0, staticmethod(time.perf_counter)

    def __init__(self):
        super().__init__()
        self._gates, self._dwell = [], 0
        geometry = {"shape": (40, 48), "pattern_size": SIZE, "grating_period": PERIOD}
        self.slm = TriggeredSLM(self.play, board=self, frame_period=0.02, gate_delay=0, **geometry)
        self.pmt = GatedPMT(self, "counts", dwell=1e-4)
        self.photodiode = GatedPhotodiode(self, "power", dwell=1e-4)

    def play(self, frames):
        for frame in frames:
            self.write_frame(frame.copy())
            values = {channel: self.read(channel, 0) for channel in self.channels}
            self._gates.append(Gate(self.now(), values))
            time.sleep(self._dwell + 0.001)
        windows = [(gate.time, gate.time) for gate in self._gates[-len(frames) :]]
        return lambda: windows

    def arm(self, delay, dwells):
        self._dwell = max(dwells.values())

    def gates(self, start, end):
        return [gate for gate in self._gates if start <= gate.time <= end]

    def read(self, channel, dwell):
        time.sleep(dwell)
        return self.read_counts() if channel == "counts" else self.read_power()
