"""The tagging model's options."""

from typing import Annotated, Literal

from pydantic import Field

from tfp_salmonid.data.marks.recaptures import TagOptions

# Formulas may call these three by their columns' names too.
ALIASES = {"length_mm": "length", "flow_m3s": "flow", "temperature_c": "temperature"}
LENGTH = ("length", "length_mm")
STAGES = ("first_year", "older")
_Length = Annotated[float, Field(gt=0, le=2000)]


class Options(TagOptions):
    links: Literal["auto", "all", "observed"] | tuple[tuple[str, str], ...] = "auto"
    barriers: tuple[tuple[str, str], ...] = ()
    max_age: int | None = Field(default=None, ge=1, le=40)
    growth_year_day: int = Field(default=135, ge=1, le=365)
    first_year_max_mm: _Length | dict[str, _Length] | None = None
    occasion_gap_days: int = Field(default=21, ge=0, le=300)
    emigrants_alive: bool = True
    series_sd_floor: bool = True
    mark_design: Literal["auto", "live"] = "auto"
    mark_interval_unit: Literal["auto", "days", "weeks", "months", "years"] = "auto"
    mark_groups_apart: bool = False
    mark_groups: int | None = Field(default=None, ge=1, le=1000)
