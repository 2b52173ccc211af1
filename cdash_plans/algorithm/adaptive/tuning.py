"""The constants in which the strategy's revisions differ.

A stored run replays by the arithmetic that made it. So a released revision never changes, nor does
any other constant of this package but those of `power_schedule`: an improvement is a new revision.
"""

from typing import NamedTuple


class Tuning(NamedTuple):
    """Chosen on other seeds than the benchmark's.

    Attributes
    ----------
    survey_modes
        How many fine modes the `MediumSurvey` may try.
    knows_excitation
        Whether the noise is scaled to the power of each measurement.
    narrow_noise_trust
        The share of the noise that is believed, once the survey has found a narrow spectrum.
    dim_test_fractions
        What the test fraction tends to in dim light: before a spot dominates, and after.
    repeat_every
        One in this many measurements repeats a read.
    glances_from, glance_level
        Glances need one spot to dominate: this many measurements, and this level.
    glance_scatter
        The share of the scatter between modes that a glance suffers.
    growth, growth_pace
        How much the measurements age while a spot comes to dominate, and how early.
    strong_ageing
        Strong modes have more to lose as their measurements age, and so come up again sooner.
    """

    survey_modes: int
    knows_excitation: bool
    narrow_noise_trust: float
    dim_test_fractions: tuple[float, float]
    repeat_every: int
    glances_from: int
    glance_level: float
    glance_scatter: float
    growth: float
    growth_pace: float
    strong_ageing: float


REVISIONS = {
    1: Tuning(
        survey_modes=0,
        knows_excitation=False,
        narrow_noise_trust=0.8,
        dim_test_fractions=(0.4, 0.4),
        repeat_every=16,
        glances_from=40,
        glance_level=2.0,
        glance_scatter=0.7,
        growth=0.4,
        growth_pace=2.5,
        strong_ageing=0.2,
    ),
    2: Tuning(
        survey_modes=8,
        knows_excitation=True,
        narrow_noise_trust=1.1,
        dim_test_fractions=(0.34, 0.47),
        repeat_every=32,
        glances_from=60,
        glance_level=2.2,
        glance_scatter=0.3,
        growth=0.8,
        growth_pace=4.0,
        strong_ageing=0.1,
    ),
}
