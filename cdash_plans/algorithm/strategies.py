"""The table of strategies. An entry here is all that a new one needs."""

from collections.abc import Callable

from .auto import AdaptiveStrategy, AutoStrategy
from .base import Base
from .contract import Strategy
from .plain import PlainStrategy
from .settings import Settings
from .wavefront import Wavefront

# Each makes a strategy from the settings, the initial signal ** (1 / nonlinearity), the start or
# None, and the base of every wavefront, which includes the start's own.
STRATEGIES: dict[str, Callable[[Settings, float, Wavefront | None, Base], Strategy]] = {
    "plain": PlainStrategy,
    "adaptive": AdaptiveStrategy,
    "auto": AutoStrategy,
}
