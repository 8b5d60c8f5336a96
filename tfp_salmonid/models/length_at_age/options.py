"""The length-at-age model's options, rates and default priors."""

import re
from typing import Literal

from pydantic import Field, field_validator

from tfp_salmonid.config import Config, ConfigError, Section, validate
from tfp_salmonid.data.files import fold
from tfp_salmonid.formulas.predictor import RateSpec
from tfp_salmonid.formulas.priors import POSITIVE, REAL

MAX_AGES = 25
# Columns that the model itself offers to formulas.
OWN_COLUMNS = ("site", "year", "age", "survey_day")


class Options(Section):
    ages: int | None = Field(default=None, ge=2, le=MAX_AGES)
    # The first age of each life stage.
    stages: dict[str, int] = Field(default={"juvenile": 0, "subadult": 1, "adult": 2})
    increment: Literal["marsh", "von_bertalanffy"] = "marsh"
    sd_by_age: bool = False
    drop_recaptures: bool = False
    flat_priors: bool = False

    @field_validator("stages")
    @classmethod
    def _stages(cls, stages: dict[str, int]) -> dict[str, int]:
        if min(stages.values(), default=1) != 0 or len(set(stages.values())) < len(stages):
            raise ValueError("give each stage its own first age, starting from 0, as in { fry = 0, parr = 1 }")
        for name in stages:
            if not re.fullmatch(r"[a-z][a-z0-9_]*", name) or name in ("survey", "first_length", "length", "options"):
                raise ValueError(f"'{name}' cannot name a stage. Choose another lower-case word")
        return dict(sorted(stages.items(), key=lambda stage: stage[1]))

    def stage_ages(self, ages: int) -> dict[str, range]:
        """The stages that the first `ages` ages reach."""
        ends = [*list(self.stages.values())[1:], ages]
        spans = {
            name: range(first, min(end, ages)) for (name, first), end in zip(self.stages.items(), ends, strict=True)
        }
        return {name: span for name, span in spans.items() if span}


def rates(config: Config) -> tuple[RateSpec, ...]:
    """No rate has an intercept: the growth curve is theirs."""
    competitors = tuple(fold(name) for name in config.competitors)
    for name in competitors:
        if (
            not name.isidentifier()
            or name in (*OWN_COLUMNS, *map(fold, config.covariates))
            or competitors.count(name) > 1
        ):
            raise ConfigError(f"competitors.{name}: that name is taken, or is not one word. Choose another.")
    stages = [
        RateSpec(
            name,
            "1 + (1 | site) + (1 | site:year)",
            "log",
            None,
            "normal(0, 0.2)",
            # The first year's increment is the largest, so it varies least in proportion.
            "lognormal(0.1, 0.8)" if first else "lognormal(0.05, 0.8)",
            state=competitors,
        )
        for name, first in validate(Options, config.options, "options").stages.items()
    ]
    return (
        *stages,
        RateSpec("survey", "1 + (1 | site:year)", "log", None, "normal(0, 0.1)", "lognormal(0.01, 0.8)"),
        RateSpec(
            "first_length", "1 + (1 | site) + (1 | site:age)", "log", None, "normal(0, 0.2)", "lognormal(0.05, 0.8)"
        ),
    )


# The default prior, the flat one, and the values that any prior must keep to.
CONSTANTS = {
    "l_inf": ("lognormal(400, 0.7)", "uniform(0, 2000)", POSITIVE),
    "k": ("lognormal(0.2, 1)", "gamma(1, 1)", POSITIVE),
    "t0": ("normal(0, 3)", "normal(0, 31.6)", REAL),
    "length_sd": ("lognormal(18, 0.8)", "uniform(0, 500)", POSITIVE),
}
FLAT_EFFECT = "normal(0, 31.6)"
