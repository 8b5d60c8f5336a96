"""The length-at-age model with its data: where a fit starts, and what is estimated and checked afterwards."""

import numpy as np
import pandas as pd

from tfp_salmonid.core.analysis import Analysis, ByUnit
from tfp_salmonid.core.quantities import Quantity, Step, Values, variable_labels
from tfp_salmonid.inference.density.problem import Problem
from tfp_salmonid.inference.density.target import Target
from tfp_salmonid.models.length_at_age import checks
from tfp_salmonid.models.length_at_age.curve import typical_lengths
from tfp_salmonid.models.length_at_age.data import LengthDesign
from tfp_salmonid.models.length_at_age.start import start_values


class LengthAnalysis(Analysis):
    def __init__(self, design: LengthDesign) -> None:
        super().__init__(design)
        self.abundance = abundance = design.competitor_abundance
        start = start_values(design)
        data = {
            "lengths": design.lengths,
            "surveyed": design.surveyed.astype(float),
            "lateness": design.lateness(design.survey_day),
            "cell": design.site_of * len(design.years) + design.year_of,
            "start": np.array([start["l_inf"], start["k"], start["t0"]]),
        }
        if design.competitors and abundance is not None:
            mean, sd = design.competitors.standardised(abundance, (len(design.sites), len(design.years)))
            data |= {"competitor_mean": mean, "competitor_sd": sd}
            start["competitor_error"] = np.zeros_like(mean)
        data |= design.rate_arrays()
        has_blocks = any(variable.local for variable in self.joint.variables)
        self.problem = Problem(self.joint, data, design.site_of * has_blocks)
        self.starts = [start]
        self.units = design.surveys[["site", "year"]].reset_index(drop=True)

    @property
    def steps(self) -> dict[str, Step]:
        """Twice as many competitors."""
        catches = self.design.competitors
        if not catches or self.abundance is None:
            return {}
        logs = catches.log_density(self.abundance)
        usual, sds = np.exp(logs.mean(axis=(0, 1))), np.sqrt(logs.var(axis=1).mean(axis=0))
        unit = "fish/m2" if catches.surveys["area_m2"].notna().all() else "fish per site"
        return {name: Step(usual[n], 2 * usual[n], np.log(2) / sds[n], unit) for n, name in enumerate(catches.names)}

    def derived(self, target: Target, values: Values, rng: np.random.Generator) -> Values:
        length = self.each_draw(type(self.joint).mean_length, target, dict(values))
        on_time = target.with_data({"lateness": np.zeros(self.design.surveyed.shape)})
        yearly = self.each_draw(type(self.joint).mean_length, on_time, dict(values)).mean(axis=1)
        return {"typical_length": self._curve(values), "mean_length": length, "yearly_length": yearly}

    def checks(self, target: Target, values: Values, rng: np.random.Generator) -> dict[str, pd.DataFrame]:
        length = self.derived(target, values, rng)["mean_length"][:, self.design.site_of, self.design.year_of]
        sd = values["length_sd"].reshape(len(length), 1, -1)
        tables = {"fitted_lengths": checks.fitted_lengths(self.design, length, sd, rng)}
        if self.design.competitors and self.abundance is not None:
            tables["competitors"] = checks.competitors(self.design.competitors, self.abundance)
            design, data = self.design, self.problem.data
            keys = {"site": design.sites, "year": design.years, "competitor": self.joint.competitors}
            cells = pd.MultiIndex.from_product(list(keys.values()), names=list(keys)).to_frame(index=False)
            tables["competitor_covariates"] = cells.assign(
                mean=data["competitor_mean"].ravel(),
                sd=data["competitor_sd"].ravel(),
                log_sd=np.resize(self.design.competitors.log_sd(self.abundance), len(cells)),
            )
        return tables

    def warnings(self, draws: Values, tables: dict[str, pd.DataFrame]) -> list[str]:
        return checks.warnings(self.design, draws)

    def response(self, rate: str, change: np.ndarray, values: Values) -> dict[str, np.ndarray] | None:
        """The length at a stage's first age, of fish that were typical a year before."""
        if rate not in self.design.stages:
            return {"change in length (%)": 100 * np.expm1(change)}
        age, curve = self.design.stages[rate][0], self._curve(values)
        before = curve[:, age - 1, None] if age else 0.0
        return {f"length at age {age} (mm)": before + (curve[:, age, None] - before) * np.exp(change)}

    def observed_data(self, observations: Values) -> ByUnit:
        count, mean, squares = np.moveaxis(observations["lengths"], -1, 0)
        ages = {"age": list(range(self.design.ages))}
        return {"lengths": (ages, np.where(count > 0, mean, np.nan)), "sum_of_squares": (ages, squares)}

    def pooled(self, observations: Values) -> ByUnit:
        return {"lengths": self.observed_data(observations)["lengths"]}

    def constant_data(self) -> ByUnit:
        return {"fish": ({"age": list(range(self.design.ages))}, self.design.lengths[..., 0])}

    def _curve(self, values: Values) -> np.ndarray:
        return typical_lengths(
            values["l_inf"], values["k"], values["t0"], self.design.ages, self.design.options.increment
        )

    def labels(self) -> dict[str, Quantity]:
        design, surveyed = self.design, self.design.surveyed
        within = (surveyed.cumsum(axis=1) > 0) & (surveyed[:, ::-1].cumsum(axis=1)[:, ::-1] > 0)
        remark = np.where(design.count > 0, "", np.where(surveyed, "no fish of this age", "not surveyed")[..., None])
        cells: dict[str, list] = {"site": design.sites, "year": design.years}
        ages: dict[str, list] = {"age": list(range(design.ages))}
        labels = variable_labels(design.parameters, (), design.units())
        labels |= {name: Quantity(ages, ("age",), design.units()[name]) for name in design.parameters_by_age()}
        yearly = "mean of all sites" + (", on the usual day of survey" if "season_pace" in design.parameters else "")
        labels |= {
            "typical_length": Quantity(ages, ("age",), "mm"),
            "mean_length": Quantity(cells | ages, ("site", "year", "age"), "mm", within[..., None], remark),
            "yearly_length": Quantity({"year": design.years} | ages, ("year", "age"), "mm", remark=yearly),
        }
        for name, rate in design.rates.items():
            labels |= variable_labels((), [rate], {}, {"age": f"{name}_age"})
        if design.competitors:
            keys = cells | {"competitor": design.competitors.names}
            labels["competitor_error"] = Quantity(keys, tuple(keys), reported=False)
        return labels


analyse = LengthAnalysis
