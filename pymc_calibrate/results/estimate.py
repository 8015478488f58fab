"""One calibrated p-value."""

from dataclasses import dataclass

from pymc_calibrate.results.printing import p_text, wrapped


@dataclass(frozen=True, repr=False)
class Estimate:
    """A calibrated p-value, with its uncalibrated counterparts. `float()` gives `value`.

    Attributes
    ----------
    value
        The calibrated value.
    mcse
        Its Monte Carlo standard error.
    asymptotic
        The chi-square approximation.
    posterior
        The value from posterior draws, or None without draws and at a variable's bound.
    failed
        The share of the refits behind `value` that missed the mode. Each counts against the
        hypothesis being rejected.
    n_refits
        The refits made in all.
    at_edge
        The share of the data sets simulated for `value` whose mode is on the edge of the parameter
        space or at infinity. The statistic's limit stands for them.
    no_mode
        The share that have no mode at all, and were drawn again.
    approximate
        Whether the guarantee is approximate, since the law of censoring times was estimated.
    at_floor
        Whether `value` is the least that the call could show, so that it means "or less".
    notes
        What the call found or assumed, such as the random effects.
    """

    value: float
    mcse: float
    asymptotic: float
    posterior: float | None
    failed: float
    n_refits: int
    at_edge: float = 0.0
    no_mode: float = 0.0
    approximate: bool = False
    at_floor: bool = False
    notes: tuple[str, ...] = ()

    def __float__(self) -> float:
        return self.value

    def __format__(self, spec: str) -> str:
        return format(self.value, spec) if spec else repr(self)

    def __repr__(self) -> str:
        error = f", Monte Carlo error {self.mcse:.1g}" * (self.mcse > 0 and not self.at_floor)
        others = {"chi-square": self.asymptotic, "posterior": self.posterior}
        texts = [f"{name} {value:.2g}" for name, value in others.items() if value is not None]
        first = f"p = {p_text(self.value, self.at_floor)} (calibrated{error})"
        return wrapped([first, f"Uncalibrated: {', '.join(texts)}.", *self.notes])
