"""The length-at-age model's options."""

import re
from typing import Literal

from pydantic import Field, field_validator

from tfp_salmonid.config import Section

MAX_AGES = 25
# Columns that the model itself offers to formulas.
OWN_COLUMNS = ("site", "year", "age", "survey_day")


class Options(Section):
    ages: int | None = Field(default=None, ge=2, le=MAX_AGES)
    # The first age of each life stage.
    stages: dict[str, int] = Field(default={"juvenile": 0, "subadult": 1, "adult": 2})
    increment: Literal["marsh", "von_bertalanffy"] = "marsh"
    sd_by_age: bool = True
    adjust_for_date: bool = True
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
