"""A model's view of the data, built without TensorFlow. Building it finds every error in the input."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from tfp_salmonid.config import Config
from tfp_salmonid.core.model import Model, Parameter
from tfp_salmonid.data.rivers.river import River
from tfp_salmonid.data.sources import Sources
from tfp_salmonid.formulas.nodes import prior_variable
from tfp_salmonid.formulas.priors import Prior, Priors, parse_prior
from tfp_salmonid.formulas.rate import Rate
from tfp_salmonid.formulas.submodel import Submodel
from tfp_salmonid.inference.density.problem import Variable


class Revision(NamedTuple):
    """Settings to add to the user's, and why."""

    reason: str
    options: Mapping[str, object] = MappingProxyType({})
    priors: Mapping[str, str] = MappingProxyType({})
    is_warning: bool = True


class Abundances(NamedTuple):
    """Where a fit's draws hold the number of fish at each survey."""

    # With the columns site, year, day and area.
    surveys: pd.DataFrame
    has_area: bool
    # The quantities for all fish and by stratum, and each survey's position along their axes.
    total: str
    by_stratum: str
    cells: tuple[np.ndarray, ...]
    # "age" or "group"; and for each of those, the surveys that could have seen it.
    stratum: str
    strata: Mapping[Any, np.ndarray]
    # The fish that each survey caught, and the rate whose formula says where fish are many.
    caught: np.ndarray
    rate: str
    river: River | None
    # The quantities in g/m2, for all fish and by stratum, as far as the model has them.
    biomass: tuple[str, ...] = ()
    # The strata that are left out of all fish together.
    stocked: tuple[Any, ...] = ()

    @staticmethod
    def keys(surveys: pd.DataFrame, area: np.ndarray) -> pd.DataFrame:
        # A survey of January may count with the year before.
        day = surveys["date"].dt.day_of_year + 365 * (surveys["date"].dt.year - surveys["year"])
        return surveys[["site", "year"]].assign(day=day, area=area)


def with_options(config: Config, **options: object) -> Config:
    return config.model_copy(update={"options": config.options | options})


class Design:
    """`parameters` holds the priors of the single numbers, and `rates` each submodel's formula on its grid."""

    # Whether it follows a site from one yearly survey to the next; and whether that takes the day of each survey.
    is_yearly: ClassVar[bool] = False
    needs_day: ClassVar[bool] = False
    # Whether formulas may use the fish table's own columns.
    has_fish_covariates: ClassVar[bool] = False
    # Whether it can calibrate timed surveys by full ones.
    takes_timed: ClassVar[bool] = False

    rates: dict[str, Rate]
    parameters: dict[str, Prior]
    priors: Priors
    notes: list[str]

    def __init__(self, model: type[Model], config: Config) -> None:
        self.model: Any = model.configured(config)
        self.options: Any = self.model.options

    @classmethod
    def read(cls, model: type[Model], config: Config, sources: Sources) -> Self:
        return cls(model, config, sources)  # type: ignore[call-arg]

    @staticmethod
    def columns(model: type[Model]) -> Mapping[str, Collection[str]]:
        """The tables that it reads, with the columns that it knows in each."""
        return model.tables

    @staticmethod
    def submodels(model: Model, config: Config) -> Sequence[Submodel]:
        """The model's, as this config leaves them."""
        return model.submodels()

    def summary(self) -> list[str]:
        """What was understood, a line at a time."""
        raise NotImplementedError

    def overview(self) -> pd.DataFrame:
        """A short table for `check`, such as a row for each site."""
        raise NotImplementedError

    def inputs(self) -> dict[str, pd.DataFrame]:
        """The data as they were understood, for the run folder."""
        raise NotImplementedError

    def classical(self) -> pd.DataFrame | None:
        """Estimates that need no fit, for `check`."""
        return None

    def abundances(self) -> Abundances | None:
        """None if the model does not estimate numbers."""
        return None

    def revision(self, config: Config) -> Revision | None:
        """What to fit instead, if the data cannot support the defaults. It must not undo what `config` sets."""
        return None

    def structure(self) -> dict[str, Any]:
        """The model's own fields, for these data."""
        return {}

    def parameter_priors(self) -> tuple[tuple[Variable, Prior], ...]:
        return tuple((prior_variable(name, prior), prior) for name, prior in self.parameters.items())

    def joint(self) -> Any:
        """The model with these priors and formulas."""
        rates = tuple(rate.predictor for rate in self.rates.values())
        priors = self.parameter_priors()
        return replace(self.model, options=self.options, parameter_priors=priors, rates=rates, **self.structure())

    def rate_arrays(self) -> dict[str, np.ndarray]:
        return {name: array for rate in self.rates.values() for name, array in rate.arrays.items()}

    def units(self) -> dict[str, str]:
        """Of the parameters, and of the rates' typical values."""
        typical = {f"typical_{name}": rate.spec.unit for name, rate in self.rates.items()}
        return typical | {parameter.name: parameter.unit for parameter in self.model.parameters()}

    def chosen_priors(self, parameters: Iterable[Parameter]) -> dict[str, Prior]:
        """The config's prior for each, or else its default."""
        return {
            each.name: self.priors.get(
                each.name, each.prior, each.support or parse_prior(each.prior, each.name).support
            )
            for each in parameters
        }
