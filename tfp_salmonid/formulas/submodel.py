"""What a model declares about a rate."""

from dataclasses import KW_ONLY, dataclass
from typing import Literal

import numpy as np

Link = Literal["log", "logit", "identity"]


def to_link(link: Link, value: np.ndarray) -> np.ndarray:
    return value if link == "identity" else np.log(value if link == "log" else value / (1 - value))


def from_link(link: Link, value: np.ndarray) -> np.ndarray:
    return value if link == "identity" else np.exp(value) if link == "log" else (1 + np.tanh(value / 2)) / 2


@dataclass(frozen=True)
class Submodel:
    """A rate that takes a formula, so that covariates and random effects can act on it and be screened.

    Args:
        name: its key under [formulas] and [screen].
        formula: its default formula, in the style of lme4.
        link: "log" for a positive rate, "logit" for a probability, or "identity".
        typical: the prior of its value at average covariates, on its own scale. With None it has no intercept.
        effect: the prior of each covariate's effect, on the link scale and per sd of the covariate. It is normal.
        sd: the prior of the sd of each random effect, on the link scale.
        unit: shown beside its estimates.

    Example:
        >>> Submodel("k", "1 + (1 | year)", "log", "lognormal(0.4, 1)", unit="per year").effect
        'normal(0, 0.5)'
    """

    name: str
    formula: str
    link: Link
    typical: str | None
    effect: str = "normal(0, 0.5)"
    sd: str = "lognormal(0.3, 0.7)"
    unit: str = ""
    # The rest serve the package's own models.
    _: KW_ONLY
    # The intercept and random effects of a stratified rate differ along the grid's last dimension.
    stratified: bool = False
    # Quantities of the model's own that formulas may use.
    state: tuple[str, ...] = ()
    # Another rate can make up for this one's random effects, so the data say little about them.
    leads: bool = False
    # The prior of the sd of a random slope, if not `sd`.
    slope_sd: str | None = None
    # Only differences between strata matter. Two strata have one difference, and so one sd between them.
    relative: bool = False
    # Under a lognormal prior, between each stratum's typical value and the next's; and the multiple of the default
    # prior's median that each stratum has.
    correlations: tuple[float, ...] = ()
    multiples: tuple[float, ...] = ()
    # Which of those steps from one stratum to the next stay as small as by default, however wide the prior is.
    small_steps: tuple[int, ...] = ()
