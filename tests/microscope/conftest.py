import pytest

from cdash_plans.storage.record import RunRecord
from sim_devices import SimulatedMicroscope


class Scope(SimulatedMicroscope):
    """A small simulated microscope that runs plans on itself and keeps their documents."""

    def __init__(self, engine, **options):
        super().__init__(**{"shape": (120, 144), "pattern_size": 96, "grating_period": 8} | options)
        self.engine = engine

    def plan(self, plan, *arguments, **options):
        devices = {"photodiode": self.photodiode, "laser": self.laser}
        return plan(self.pmt, self.slm, *arguments, **devices | options)

    def __call__(self, plan, *arguments, **options):
        self.runs = []
        return self.engine(self.plan(plan, *arguments, **options), self._keep).plan_result

    def _keep(self, name, document):
        if name == "start":
            self.runs.append([])
        self.runs[-1].append((name, document))

    @property
    def record(self):
        return RunRecord(self.runs[-1])

    @property
    def galvos(self):
        return self.galvo_y, self.galvo_x

    @property
    def signal_at_unit_power(self):
        truth = self.truth.get()
        return truth.signal / truth.pupil_power**2


@pytest.fixture
def scope(RE):
    return lambda **options: Scope(RE, **options)
