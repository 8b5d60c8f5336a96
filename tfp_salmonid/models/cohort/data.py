"""The cohort model takes one survey a year at a site, and makes do with a few more."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tfp_salmonid.age_structure import data, life_span
from tfp_salmonid.config import Config
from tfp_salmonid.core.design import Revision
from tfp_salmonid.core.model import Model, Parameter
from tfp_salmonid.data.surveys.doubtful_surveys import labels
from tfp_salmonid.errors import Caution, counted, listing
from tfp_salmonid.formulas.grid import Grid
from tfp_salmonid.formulas.submodel import Submodel

_MANY_REPEATS = 0.2


class CohortDesign(data.AgeDesign):
    is_yearly = True
    own_terms = (*data.AgeDesign.own_terms, "visit")

    def further_arrays(self, daily: np.ndarray) -> dict[str, np.ndarray]:
        if self.is_last.all():
            return {}
        date = self.surveys["date"]
        early = (self.surveys.groupby(["site", "year"])["date"].transform("max") - date).dt.days.to_numpy(float)
        day = date.dt.day_of_year.to_numpy(float)[:, None]
        days, cells = np.arange(1, 367), (self.site_of, self.year_of)
        since = (daily[cells] * ((day < days) & (days <= self.survey_day[cells][:, None]))).sum(axis=-1, keepdims=True)
        visit = date.groupby([self.site_of, self.year_of]).rank(ascending=False).to_numpy(int) - 1
        return {
            "visit": np.eye(visit.max() + 1)[visit, 1:],
            "day": day,
            "days_early": early[:, None],
            "thermal_since": since,
        }

    @staticmethod
    def submodels(model: Model, config: Config) -> Sequence[Submodel]:
        return replace(model, has_repeats=True).submodels()  # type: ignore[call-arg]

    def revision(self, config: Config) -> Revision | None:
        return life_span.before_fit(self, config)

    def structure(self) -> dict[str, Any]:
        return {"has_repeats": not self.is_last.all()}

    def _grids(self, plain: Grid) -> dict[str, Grid]:
        visits = range(1, max(self.surveys.groupby(["site", "year"]).size().max(), 2))
        return super()._grids(plain) | {"earlier_share": plain.cross("visit", visits)}

    def _parameters(self) -> Sequence[Parameter]:
        unused = ("earlier_fry", "earlier_older") * bool(self.is_last.all())
        return [each for each in super()._parameters() if each.name not in unused]

    def _note_programme(self) -> None:
        surveys, name = self.surveys, self.tables.name("surveys")
        if len(earlier := surveys[~self.is_last]):
            examples = listing(labels(earlier), 3)
            self.notes.append(
                f"{name}: {counted(len(earlier), 'survey')} ({examples}) came before another of that site and year. "
                "All are fitted, and yearly results are for each year's last survey."
            )
        if len(earlier) > _MANY_REPEATS * len(surveys):
            self.notes.append(
                Caution(
                    f"{name}: many sites were fished more than once a year. The model takes each catch as a new "
                    "sample, though many of the fish are the same, so its intervals are too narrow. For estimates to "
                    "publish, keep one season with `where`, or use the integrated model."
                )
            )
        super()._note_programme()


DESIGN = CohortDesign
