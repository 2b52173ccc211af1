"""How bright the focus is and how noisy a read, in powers relative to the initial one."""

# The weight of the newest value in each running mean.
_LEVEL_MEMORY, _SMOOTH_MEMORY, _SCATTER_MEMORY, _REPEAT_MEMORY = 0.6, 0.08, 0.03, 0.08
_LARGEST_RISE = 0.03
_REPEAT_MARGIN = 1.4
_DARKEST = 1e-3
_QUIETEST = 1e-12


class SignalLevel:
    """Running estimates from the readings alone.

    Attributes
    ----------
    level
        The power that the whole correction should give now.
    smooth, highest
        A slower mean of that, and the most that it has been.
    excitation
        That of the latest reads, to which the noise applies.
    """

    def __init__(self) -> None:
        self.level = self.smooth = self.highest = self.excitation = 1.0
        self._scatter = self._repeat_scatter = 0.0
        self._num_levels = self._num_repeats = 0

    @property
    def noise(self) -> float:
        """The variance of one read.

        The scatter between modes has many samples, but holds differences that are not noise.
        That between repeated reads is pure, but has few. Each bounds the other's failing.
        """
        return max(min(self._scatter, _REPEAT_MARGIN * self._repeat_scatter), _QUIETEST)

    def glance_noise(self, share_of_scatter: float) -> float:
        """The `noise` of three reads that are as good as two and the level that was expected."""
        return 1.5 * self.noise + share_of_scatter * self._scatter

    @property
    def photons(self) -> float:
        """The two-photon count of a read that would be this noisy."""
        return self.smooth**2 / (4 * self.noise)

    def note_excitation(self, excitation: float) -> None:
        """Signals are scaled to the full power, so their shot noise grows as the light falls."""
        if excitation != self.excitation:
            factor = self.excitation / excitation
            self._scatter += min(self.noise, self._scatter) * (factor - 1)
            self._repeat_scatter *= factor
            self.excitation = excitation

    def adopt_repeats(self, noise: float, num_repeats: int) -> None:
        """Begin with the `noise` that other repeated reads have shown."""
        self._repeat_scatter, self._num_repeats = noise, num_repeats

    def note_repeat(self, first: float, second: float) -> None:
        self._num_repeats += 1
        weight = max(1 / self._num_repeats, _REPEAT_MEMORY)
        self._repeat_scatter += weight * ((first - second) ** 2 / 2 - self._repeat_scatter)

    def note_mean(self, mean_power: float, fraction: float, num_reads: int) -> None:
        """Take the mean of a mode's steps, which hold `fraction` of the level."""
        surprise = mean_power - fraction * self.level
        # The level that was expected is itself uncertain, by this share of a mean's variance.
        scatter = num_reads * surprise**2 / (1 + _LEVEL_MEMORY / (2 - _LEVEL_MEMORY))
        self._num_levels += 1
        if self._num_levels > 1 / _SMOOTH_MEMORY and self._scatter:
            scatter = min(scatter, 9 * self._scatter)
        self._scatter += max(1 / self._num_levels, _SCATTER_MEMORY) * (scatter - self._scatter)
        self.adjust(_LEVEL_MEMORY * surprise / fraction)

    def adjust(self, change: float) -> None:
        self.level = max(self.level + change, _DARKEST)
        self.smooth += _SMOOTH_MEMORY * (self.level - self.smooth)
        self.highest = max(self.highest, self.smooth)

    def expect_rise(self, new_amplitude: complex) -> None:
        """A mode has joined the correction. The cap keeps an error from feeding on itself."""
        self.level += min(abs(new_amplitude) ** 2, _LARGEST_RISE * self.level)
