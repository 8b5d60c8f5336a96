"""The options that the cohort and integrated models share."""

from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from tfp_salmonid.age_structure.species import PRESETS, UNNAMED, Name, recognised
from tfp_salmonid.components.capture import PassOptions

# Brown trout, from Laplanche et al. (2019).
WEIGHT_A, WEIGHT_B = 1.09e-5, 3.010
# For brown trout in the laboratory, from Elliott et al. (1995).
LABORATORY_EXPONENT = 0.31
# The chance of capture on one pass that starting values assume.
USUAL_CAPTURE = 0.6
# Until so many days after they emerge, fry may be too small for the gear.
SMALL_FRY_DAYS = 120


class Options(PassOptions):
    species: Name | None = None
    ages: int = Field(default=4, ge=2, le=12)
    plus_group: bool = True
    plus_group_ages: int = Field(default=4, ge=1, le=8)
    smolt_age: int | None = Field(default=None, ge=1, le=8)
    growth_by_age: bool = True
    varying_spread: bool = True
    reach_share: bool = True
    # None leaves it to the dates and the lengths.
    fry_missed: bool | None = None
    ageing_error: float = Field(default=0.0, ge=0, le=0.5)
    outliers: bool = True
    skew: bool = True
    known_ages: Literal["age", "cohort", "none"] = "age"
    counts: Literal["poisson", "negative_binomial"] = "poisson"
    class_width_mm: float = Field(default=10.0, ge=1, le=200)
    max_length_mm: float | None = Field(default=None, ge=50, le=2000)
    growth_law: Literal["power", "von_bertalanffy", "gompertz"] = "power"
    emergence_day: int = Field(default=105, ge=1, le=330)
    emergence_width: int = Field(default=120, ge=1, le=180)
    emergence_length_mm: float = Field(default=30.0, ge=5, le=100)
    temperature_min: float = Field(default=3.56, ge=-10, le=40)
    temperature_opt: float = Field(default=13.11, ge=-10, le=40)
    temperature_max: float = Field(default=19.48, ge=-10, le=40)
    estimate_temperatures: bool = False
    estimate_fry_length: bool = False
    weight_a: float | None = Field(default=None, ge=1e-8, le=1e-2)
    weight_b: float | None = Field(default=None, ge=2, le=4)
    flat_priors: bool = False

    @model_validator(mode="before")
    @classmethod
    def _with_presets(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        if isinstance(label := given.get("species"), str) and (name := recognised(label)):
            given = PRESETS[name].options(given) | given | {"species": name}
        elif label is None:
            given = UNNAMED.options(given) | given
        if isinstance(smolt_age := given.get("smolt_age"), int):
            # Those that stay are the shortest, and a plus group for them would be used to split the last mode.
            given = {"ages": min(max(smolt_age, 2), 8), "plus_group": False, "plus_group_ages": 2} | given
        return given

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.temperature_min < self.temperature_opt < self.temperature_max:
            raise ValueError("temperature_min, temperature_opt and temperature_max must rise in that order")
        if (self.weight_a is None) != (self.weight_b is None):
            raise ValueError("give both weight_a and weight_b, or neither")
        return self

    @property
    def groups(self) -> int:
        """The ages that results are given for, with the plus group as one."""
        return self.ages + self.plus_group

    @property
    def components(self) -> int:
        """Of the length mixture, in which the plus group has several."""
        return self.ages + self.plus_group * self.plus_group_ages

    @property
    def has_old_ages(self) -> bool:
        """Whether the plus group is a mixture of ages, with a survival of its own."""
        return self.components > self.groups

    @property
    def is_open_ended(self) -> bool:
        """Whether the last of the groups holds any older fish too."""
        return self.plus_group or self.smolt_age is not None

    @property
    def survival_ages(self) -> int:
        return self.groups - (not self.has_old_ages)

    @property
    def holds_exponent(self) -> bool:
        """The few ages before smolting cannot show the growth law's shape, so each has a typical rate of its own."""
        return self.smolt_age is not None and self.growth_by_age and self.growth_law == "power"

    def is_early(self, day: Any) -> Any:
        """Whether a survey on this day of the year may come too soon for the fry."""
        return day < self.emergence_day + SMALL_FRY_DAYS

    @property
    def has_published_optimum(self) -> bool:
        return bool(self.species and PRESETS[self.species].temperatures[1] == self.temperature_opt)

    def misreading(self) -> np.ndarray:
        """[true age, recorded age]: a wrong age is a year too young or too old, as often one as the other."""
        wrong = self.ageing_error / 2 * (np.eye(self.components, k=1) + np.eye(self.components, k=-1))
        return wrong + np.diag(1 - wrong.sum(axis=1))

    def by_group(self, amounts: np.ndarray, axis: int = -1) -> np.ndarray:
        """From components to groups."""
        return np.add.reduceat(amounts, np.arange(self.groups), axis)
