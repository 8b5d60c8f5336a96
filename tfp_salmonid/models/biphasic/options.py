"""The biphasic model's options."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from tfp_salmonid.config import Section
from tfp_salmonid.errors import listing

PHASES = ("river", "lake")
MAX_AGE = 50
# Growth under unknown conditions gets this much process error, so that it says nothing about the rates.
UNKNOWN_GROWTH_SD = 300.0
Age = Annotated[int, Field(ge=1, le=MAX_AGE)]


class LifeHistory(Section):
    """The fish whose length at age is predicted. What is not given is the usual in the data."""

    smolt_age: Age | None = None
    spawning_ages: tuple[Age, ...] | None = None
    last_age: Age | None = None

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.smolt_age and self.spawning_ages and min(self.spawning_ages) < self.smolt_age:
            raise ValueError("spawning slows only lake growth, so spawning_ages cannot come before smolt_age")
        return self

    def ages(self, has_river: bool) -> list[int]:
        smolt_age, last_age = self.smolt_age or 1, self.last_age or 1
        return list(range(1, last_age + 1) if has_river else range(smolt_age, max(last_age, smolt_age) + 1))

    def __str__(self) -> str:
        runs = f"spawns at ages {listing(self.spawning_ages, 12)}" if self.spawning_ages else "does not spawn"
        return f"a fish that stays in the river to age {self.smolt_age} and {runs}"


class Options(Section):
    phases: tuple[str, str] | None = None
    smolt_length_mm: float | None = Field(default=None, ge=20, le=1000)
    smolt_sd_mm: float | None = Field(default=None, gt=0, le=500)
    lake_curve: Literal["richards", "von_bertalanffy"] = "richards"
    shared_reading_error: bool = True
    l_inf_varies: bool = True
    nodes: int = Field(default=5, ge=3, le=31)
    life_history: LifeHistory = LifeHistory()
    back_calculation: Literal["fraser_lee", "dahl_lea"] = "fraser_lee"
    intercept_mm: float | None = Field(default=None, ge=0, le=200)
    flat_priors: bool = False

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.smolt_length_mm is None) != (self.smolt_sd_mm is None):
            raise ValueError("give both smolt_length_mm and smolt_sd_mm, or neither")
        if self.phases and len({word.strip().casefold() for word in self.phases} - {""}) < 2:
            raise ValueError('phases needs two different words, the river\'s first, such as ["elv", "hav"]')
        return self
