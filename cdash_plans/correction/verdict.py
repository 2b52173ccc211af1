"""Whether a correction has sharpened the focus, decided from its comparison alone."""

from typing import NamedTuple

from ..algorithm.aperture import hot_spot_gain
from .comparison import WORTHWHILE, Comparison, Gain
from .result import SAME_POWER, Reason
from .rivals import CORRECTION, HALF_POWER, MOVES, SPOILT, START, UNCORRECTED, WITHOUT_BASE

# If this share of the signal survives a spoilt phase, all of it may come from out of focus.
_OUT_OF_FOCUS = 0.3
# In a volume, a spoilt focus gives about as much as any other poor one, not this many times more.
_UNEXPLAINED = 5


class Decision(NamedTuple):
    """The name of the wavefront to leave on the SLM, and why."""

    shown: str
    reason: Reason


def decide(comparison: Comparison) -> Decision:
    """A correction stays if it likely beats every rival and control. A claim needs proof."""
    incumbent = best_rival(comparison)
    gains = hurdles(comparison)
    if all(gain.likely for gain in gains.values()) and not _lights_elsewhere(comparison):
        if comparison.pupil_power > SAME_POWER:
            return Decision(incumbent, Reason.PANEL)
        is_proven = all(gain.proven for gain in gains.values())
        return Decision(CORRECTION, Reason.SHARPER if is_proven else Reason.LIKELY)
    signals = list(map(comparison.signal, comparison.wavefronts))
    moved = best_move(comparison)
    counts = comparison.gain(CORRECTION, incumbent, comparison.unearned)
    if incumbent == WITHOUT_BASE:
        reason = Reason.WRONG_BASE
    elif all(signal.value <= 3 * signal.error for signal in signals):
        is_inverted = any(signal.value < -4 * signal.error for signal in signals)
        reason = Reason.INVERTED if is_inverted else Reason.DARK
    elif moved and not gains[moved].likely and comparison.gain(moved, incumbent).proven:
        reason = Reason.MOVED
    elif counts.proven:
        reason = Reason.OUT_OF_FOCUS
    else:
        reason = Reason.WORSE if counts.value + 3 * counts.error < 1 else Reason.NO_DIFFERENCE
    return Decision(incumbent, reason)


def _lights_elsewhere(comparison: Comparison) -> bool:
    """Whether much of the signal needs no focus, and is far more than any rival or move gives.

    The phase has then gathered the light outside the focus, as on the tissue's surface.
    """
    others = comparison.wavefronts.keys() - {CORRECTION, HALF_POWER, SPOILT}
    is_much = comparison.gain(SPOILT, CORRECTION).value > _OUT_OF_FOCUS
    return is_much and all(comparison.gain(SPOILT, name, _UNEXPLAINED).likely for name in others)


def best_rival(comparison: Comparison) -> str:
    """The best of what the run could have left alone. In doubt, that is what it began with."""
    best, *others = (n for n in (START, UNCORRECTED, WITHOUT_BASE) if n in comparison.wavefronts)
    for name in others:
        best = name if comparison.gain(name, best).likely else best
    return best


def best_move(comparison: Comparison) -> str | None:
    """The name of the moved beam that gave the most signal, if any was read."""
    names = [name for name in MOVES if name in comparison.wavefronts]
    return max(names, key=lambda name: comparison.signal(name).value, default=None)


def hurdles(comparison: Comparison) -> dict[str, Gain]:
    """The correction's gain over each other wavefront, held against what amplitude could feign.

    A narrow aperture or a hot spot brightens whatever is out of focus, and the spoilt correction
    shows how much light that is. A move takes the image elsewhere, so it must bring more than a
    brighter place.
    """
    order = comparison.highest_order
    hot_spots = {name: hot_spot_gain(each, order) for name, each in comparison.wavefronts.items()}
    surviving = comparison.gain(SPOILT, CORRECTION).value
    share = max(surviving / _OUT_OF_FOCUS, 0) if surviving < _OUT_OF_FOCUS else 1
    unearned = comparison.unearned
    feigned = {
        name: max(hot_spots[CORRECTION] / own, 1) ** share * unearned
        for name, own in hot_spots.items()
        if name not in (CORRECTION, HALF_POWER)
    }
    return {
        name: comparison.gain(CORRECTION, name, hurdle * (WORTHWHILE if name in MOVES else 1))
        for name, hurdle in feigned.items()
    }


def is_settled(comparison: Comparison) -> bool:
    """Whether more rounds would change neither the verdict nor its figure."""
    gains = hurdles(comparison)
    figure = gains.get(UNCORRECTED) or gains[START]
    if any(gain.settled and not gain.likely for gain in gains.values()):
        if WITHOUT_BASE not in gains or UNCORRECTED not in gains:
            return figure.settled
        base = comparison.gain(WITHOUT_BASE, UNCORRECTED)
        return figure.settled and (base.proven or base.settled)
    return figure.settled and all(gain.proven or gain.settled for gain in gains.values())
