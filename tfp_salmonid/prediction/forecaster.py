"""What predictions ask of a model."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Protocol

import numpy as np

from tfp_salmonid.core.quantities import Quantity
from tfp_salmonid.data.records import Records
from tfp_salmonid.data.tables import Tables

if TYPE_CHECKING:
    from tfp_salmonid.prediction.conditions import Conditions
    from tfp_salmonid.prediction.grid import PredictionGrid


@dataclass(frozen=True)
class Setting:
    """Where and when a study took place. A model without sites has none, and one row in `surveyed` [site, year]."""

    sites: list[str]
    years: list[int]
    surveyed: np.ndarray
    records: Tables | Records
    # Daily series that the model reads itself, with any other names for them.
    series: tuple[str, ...] = ()
    aliases: Mapping[str, str] = field(default_factory=dict)
    # Covariates that are in neither the covariates table nor [covariates].
    own: tuple[str, ...] = ()
    # What to say when one of these names is changed.
    cautions: Mapping[str, str] = field(default_factory=dict)
    # Why these predictions would mean nothing.
    no_future: str = ""
    no_new_sites: str = ""
    # Years to simulate beyond those asked for, for a quantity that runs into the next.
    spare_years: int = 0
    # Variables, beside the parameters and the rates' own, whose draws it needs.
    latent: tuple[str, ...] = ()
    # About how many numbers a draw takes for each site and year.
    weight: int = 10
    # Numbers of fish that a forecast can compare with a threshold. The last is the lowest so far.
    counted: tuple[str, ...] = ()
    # Whether a scenario can add angling, and what to say of any forecast, and of one with angling.
    has_angling: bool = False
    forecast_notes: tuple[str, ...] = ()
    angling_notes: tuple[str, ...] = ()


class Forecaster(Protocol):
    """A model's module `predict` gives one by `forecaster(design)`, before a fit; and by
    `restore(model, config, inputs, tables)`, with its design, from a run's own copy of its data.
    """

    setting: Setting

    @property
    def shown(self) -> tuple[str, ...]:
        """The quantities in the figure."""

    @property
    def checked(self) -> tuple[str, ...]:
        """The quantities that must match the fit's own draws before anything is predicted."""

    def labels(self, grid: "PredictionGrid") -> dict[str, Quantity]:
        """Only the cells of `grid.predicted` are reported."""

    def project(self, conditions: "Conditions") -> dict[str, np.ndarray]:
        """Each quantity, for some draws."""

    def observed(self) -> dict[str, np.ndarray]:
        """What the data show of some quantities, in their shapes for the study itself. The rest is NaN."""
