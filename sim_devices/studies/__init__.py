"""The paper's simulations, and simulated versions of its experiments."""

from .convergence import Convergence
from .laboratory import Absorbing, Beads, Layers
from .runner import reproduce
from .study import DEFAULT, FULL, QUICK, Row, Scale, Study
from .volumes import Fluctuating, Thick, Thin

STUDIES: dict[str, Study] = {
    study.name: study
    for study in (Convergence(), Thin(), Thick(), Fluctuating(), Absorbing(), Beads(), Layers())
}

__all__ = ["DEFAULT", "FULL", "QUICK", "STUDIES", "Row", "Scale", "reproduce"]
