"""What the detectors read without light, and what the reads at half power say of the rig.

This module only decides. `offset_check` takes the reads.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .noise import Mean
from .readings import DetectorField, Row

SHUTTER = "shutter"
GRATING = "grating"
ATTENUATOR = "attenuator"
NONE = "none"
HALF = 0.5
# Not 0, which an SLM class that normalises its field could not show.
DARKEST = 1e-4
_SIGNIFICANT = 4
# A reading that moves by less than this share of its light has not followed the power.
_UNMOVED = 0.05
# The signal under half the power may miss its due by this factor, as with a wrong nonlinearity.
_SOUND = 2.3


@dataclass(frozen=True)
class Offsets:
    """What a run found. It is the one row of its stream `offsets`.

    Attributes
    ----------
    darkness
        What made it dark: "shutter", "grating" or "attenuator". With "none" nothing did, and the
        offsets are the detectors' `dark_level`.
    confirmed
        Whether the photodiode saw that darkness.
    responds
        Whether light moved the PMT's reading.
    grating_sound
        False if the signal shows that the SLM does not pass the power that it is asked for.
    remark
        What the user should know of this, or nothing.
    photodiode_follows
        Whether the photodiode fell with half the power. A rig that holds its power does not.
    order, order_error
        The order of the excitation that half the power shows, and its standard error.
    """

    darkness: str
    pmt_offset: float
    pmt_offset_error: float
    polarity: int
    photodiode_offset: float
    confirmed: bool = False
    responds: bool = False
    grating_sound: bool = True
    remark: str = ""
    photodiode_follows: bool = False
    order: float = math.nan
    order_error: float = math.nan

    def of_pmt(self, pmt: DetectorField) -> DetectorField:
        return replace(pmt, dark_level=self.pmt_offset, polarity=self.polarity)

    def of_monitor(self, monitor: DetectorField | None) -> DetectorField | None:
        """A laser's setpoint, which stands in for a photodiode, has an offset of 0."""
        return monitor and replace(monitor, dark_level=self.photodiode_offset)

    @property
    def is_proven(self) -> bool:
        """Whether either detector has shown that the darkness is real."""
        return self.confirmed or self.responds

    def likely_order(self, nonlinearity: float) -> float:
        """The `nonlinearity`, or else the whole number that the reads clearly show instead."""
        return max(round(self.order), 1) if self.contradicts(nonlinearity) else nonlinearity

    def highest_order(self, nonlinearity: float) -> float:
        """The `nonlinearity`, or one more if the measured order lies nearer to that."""
        return nonlinearity + (self.order > nonlinearity + 0.5)

    def contradicts(self, nonlinearity: float) -> bool:
        """Whether the measured order lies clearly nearer another whole number."""
        return abs(self.order - nonlinearity) > max(0.5, _SIGNIFICANT * self.order_error)


@dataclass(frozen=True)
class OffsetReads:
    """The reads so far, by what was shown, and what follows from them.

    Attributes
    ----------
    readings
        "lit", "half" and "dark" are the beam as it is. "shaped" is a pair of beams, "shaped dark"
        the same in the dark, and "dark again" comes after that. "shut half" is half the power
        behind the closed shutter.
    pmt, photodiode
        As they are configured.
    """

    readings: Mapping[str, Sequence[Row]]
    pmt: DetectorField
    photodiode: DetectorField | None
    nonlinearity: float

    def of_pmt(self, shown: str) -> Mean:
        """The PMT's mean reading under what was `shown`, without spikes."""
        values = [reading[self.pmt.field] for reading in self.readings[shown]]
        # Single photons stand out at half the power, but not beyond the scatter at full power.
        noise = self.of_pmt("lit").noise if shown == "half" and self.readings["lit"] else 0.0
        return Mean.without_spikes(values, _SIGNIFICANT * noise)

    def photodiode_fell(self, shown: str, share: float = 2 * _UNMOVED) -> bool:
        """Whether it read less than in the light by this `share`."""
        if not (self.photodiode and self.readings["lit"] and self.readings[shown]):
            return False
        lit = self._of_photodiode("lit")
        dimmed = self._of_photodiode(shown)
        light = abs(lit.value - self.photodiode.dark_level)
        return lit.value - dimmed.value > share * light and lit.differs_from(dimmed, 2)

    @property
    def shutter_may_be_open(self) -> bool:
        """Whether half the power moved a detector, and the closed shutter moved none further."""
        if not self.readings["dark"] or self.photodiode_fell("dark"):
            return False
        if not (self.photodiode_fell("half") or self._half_shows_in("half", "lit")):
            return False
        # A sample that moves or flashes changes the reading too, but to either side.
        return not (self.responds and 0 < self._share_under_half()[0] < 1)

    @property
    def shutter_is_open(self) -> bool:
        """Whether half the power moved a detector behind the closed shutter too."""
        # If the PMT saw the shutter close, the photodiode may sit in front of that.
        by_photodiode = self.photodiode_fell("shut half") and not self.responds
        return by_photodiode or self._half_shows_in("shut half", "dark")

    def _half_shows_in(self, shown: str, against: str) -> bool:
        """Whether these two differ on the PMT by at least half as much as half the power makes."""
        if not all(self.readings[name] for name in ("lit", "half", shown, against)):
            return False
        lit, half, one, other = map(self.of_pmt, ("lit", "half", shown, against))
        is_large = abs(one.value - other.value) > abs(half.value - lit.value) / 2
        is_real = not math.isclose(one.value, other.value) and one.differs_from(other, _SIGNIFICANT)
        return is_large and is_real

    def may_be_dark(self, way: str) -> bool:
        """False if the photodiode saw light, or if the PMT's reader divides by the power."""
        if not (self.readings["lit"] and self.readings["dark"]):
            return False
        if self.photodiode and way != SHUTTER and not self._photodiode_is_dark(way):
            return False
        lit = self.of_pmt("lit")
        # Dividing by next to no power blows the noise up.
        return self.of_pmt("dark").noise <= 10 * lit.noise + 0.01 * abs(lit.value) + 1

    @property
    def responds(self) -> bool:
        """Whether the beam as it is moves the PMT's reading."""
        return self._lit.differs_from(self.of_pmt("dark"), _SIGNIFICANT)

    def darkness_agrees(self, shown: str) -> bool:
        """Whether the shaped darkest grating reads like the plain one of `shown`.

        It does not where the grating leaks, or the reader scales the last of the light up.
        """
        if not (self.readings["shaped dark"] and self.readings[shown]):
            return False
        dark = self.of_pmt("dark")
        shaped = self.of_pmt("shaped dark")
        plain = self.of_pmt(shown)
        least_error = dark.noise / math.sqrt(len(self.readings["shaped dark"]))
        shaped = shaped._replace(error=max(shaped.error, least_error))
        matters = abs(shaped.value - plain.value) > _UNMOVED * abs(self._lit.value - dark.value)
        return not (matters and shaped.differs_from(plain, _SIGNIFICANT + 1))

    def offsets(self, way: str, earlier_polarity: int) -> Offsets:
        """What the reads say, if that `way` made it dark. Otherwise its darkness is "none"."""
        configured = self.as_configured()
        confirmed = self._photodiode_is_dark(way)
        lit = self._lit
        dark = self.of_pmt("dark")
        sound = True
        order = order_error = math.nan
        if self.responds:
            share, error = self._share_under_half()
            due = HALF**self.nonlinearity
            low, high = share - 3 * error, share + 3 * error
            flat = math.sqrt(due) < low < 1.25 and high > 0.8
            sound = flat or (low < _SOUND * due and high > due / _SOUND)
            normalises = flat and confirmed and configured.photodiode_follows
            unproven = way == GRATING and not confirmed and (flat or not sound)
            if (normalises or unproven) and not any(map(self.pmt.saturated, self.readings["lit"])):
                return replace(configured, grating_sound=sound)
            if low > 0 and not flat:
                halvings = math.log(self._power_under_half())
                order, order_error = math.log(share) / halvings, -error / share / halvings
        elif self.readings["shaped dark"] and self.readings["brightest"]:
            lit = self.of_pmt("brightest")
            if abs(self.of_pmt("shaped dark").value - dark.value) > abs(lit.value - dark.value) / 2:
                return configured
        responds = lit.differs_from(dark, _SIGNIFICANT)
        if way == GRATING and not (confirmed or responds):
            return configured
        signal = lit.value - dark.value
        # A dark place tells nothing, but an earlier check in this run may have.
        is_clear = lit.differs_from(dark, 2.5 if signal < 0 else _SIGNIFICANT)
        photodiode_offset = configured.photodiode_offset
        if confirmed:
            dark_power = self._of_photodiode("dark")
            # A hundredth of the power matters no more than a ten-thousandth of the signal.
            light = 100 * (self._of_photodiode("lit").value - dark_power.value)
            photodiode_offset = _unless_negligible(dark_power, photodiode_offset, light)
        return replace(
            configured,
            darkness=way,
            pmt_offset=_unless_negligible(dark, configured.pmt_offset, signal),
            pmt_offset_error=dark.error,
            polarity=int(np.sign(signal)) if is_clear else earlier_polarity,
            photodiode_offset=photodiode_offset,
            confirmed=confirmed,
            responds=responds,
            grating_sound=sound,
            order=order,
            order_error=order_error,
        )

    def as_configured(self) -> Offsets:
        """What must do if nothing makes it dark."""
        dark_level = self.photodiode.dark_level if self.photodiode else 0.0
        follows = self.photodiode_fell("half")
        return Offsets(NONE, self.pmt.dark_level, 0.0, 1, dark_level, photodiode_follows=follows)

    @property
    def _lit(self) -> Mean:
        """Few reads may scatter little by chance, but never less than the dark ones in truth."""
        lit = self.of_pmt("lit")
        least = self.of_pmt("dark").noise / math.sqrt(len(self.readings["lit"]))
        return lit._replace(error=max(lit.error, least))

    def _share_under_half(self) -> tuple[float, float]:
        """The share of the signal that half the power left, and its standard error."""
        if not self.readings["half"]:
            return 0.0, math.inf
        lit, half, dark = self._lit, self.of_pmt("half"), self.of_pmt("dark")
        signal = lit.value - dark.value
        share = (half.value - dark.value) / signal
        return share, math.hypot(half.error, share * lit.error, dark.error) / abs(signal)

    def _power_under_half(self) -> float:
        if not (self.photodiode_fell("half") and self.photodiode_fell("dark", HALF)):
            return HALF
        lit, half, dark = (self._of_photodiode(shown).value for shown in ("lit", "half", "dark"))
        return max((half - dark) / (lit - dark), DARKEST)

    def _photodiode_is_dark(self, way: str) -> bool:
        """What is left is an offset, and not a leak, if half the power lies half way to it."""
        if self.photodiode_fell("dark", 1 - _UNMOVED if way == GRATING else 4 * _UNMOVED):
            return True
        if not self.photodiode_fell("half", _UNMOVED):
            return False
        lit, half, dark = (self._of_photodiode(shown).value for shown in ("lit", "half", "dark"))
        return abs((lit - half) - (1 - HALF) * (lit - dark)) < _UNMOVED * (lit - dark)

    def _of_photodiode(self, shown: str) -> Mean:
        assert self.photodiode is not None
        field = self.photodiode.field
        return Mean.without_spikes([reading[field] for reading in self.readings[shown]])


def _unless_negligible(measured: Mean, expected: float, signal: float) -> float:
    """A calibrated level is more precise than ours, if that agrees with it."""
    margin = max(3 * measured.error, 1e-4 * abs(signal), 1e-9 * abs(expected))
    return expected if abs(measured.value - expected) <= margin else measured.value
