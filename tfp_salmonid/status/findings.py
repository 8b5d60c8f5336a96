"""A fit's status and trends, as further quantities and tables."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from tfp_salmonid.core.quantities import Quantity, Values
from tfp_salmonid.inference.runtime.threads import pool
from tfp_salmonid.report.status import ALL_YEARS, LAST_TEN
from tfp_salmonid.status import power, sentences, trends
from tfp_salmonid.status.plan import Plan
from tfp_salmonid.status.series import Series, in_classes

_FEWEST_YEARS, _RECENT = 3, 10
_WILD = "wild fish alone"
_A_YEAR, UNFISHED_YEAR = "% a year", "no site here was fished that year"


class Findings:
    """`draws` are by [chain, draw, row], with the `quantities` that label them."""

    def __init__(self, plan: Plan, draws: Values, estimates: pd.DataFrame, seed: int) -> None:
        self._plan, self._rng, found = plan, np.random.default_rng([seed, 9]), plan.abundances
        self._unit = "fish/m2" if found.has_area else "fish per site"
        self._rows: dict[str, list[tuple[dict, np.ndarray]]] = defaultdict(list)
        self._records: dict[str, list[dict]] = defaultdict(list)
        self._units: dict[str, str] = {}
        self.tables: dict[str, pd.DataFrame] = {}
        # By stratum, with None for all fish: its series, and the doubts that most of its surveys have.
        self.series: dict[object, Series] = {}
        self.remarks: dict[object, list[str]] = {}
        self._sampled, everywhere = draws[found.total].shape[:2], np.ones(len(plan.site), bool)

        def fitted(at: int, label: object, kept: np.ndarray) -> Series:
            def by_survey(name: str, *stratum: int) -> np.ndarray:
                return draws[name][:, :, *(own[kept] for own in found.cells), *stratum].reshape(-1, kept.sum()).T

            numbers = by_survey(found.total) if label is None else by_survey(found.by_stratum, at)
            for stocked in found.stocked if label is None else ():
                numbers = numbers - by_survey(found.by_stratum, list(found.strata).index(stocked))
            return Series.of(plan, numbers, kept, plan.benchmarks.get(label, {}), seed)

        kinds = [(at, *own) for at, own in enumerate([(None, everywhere), *found.strata.items()], -1) if own[1].any()]
        for (_, label, _), series in zip(kinds, pool().map(fitted, *zip(*kinds, strict=True)), strict=True):
            name = found.total if label is None else found.by_stratum
            rows = estimates[estimates["quantity"] == name]
            self.series[label] = series
            self.remarks[label] = _usual_remarks(rows if label is None else rows[rows[found.stratum] == label])
            self.remarks[label] += [_WILD] if label is None and found.stocked else []
            self._add(series, label, self.remarks[label])
        if len(plan.years) >= _FEWEST_YEARS:
            self.tables["detectable"] = power.detectable(self.series[None].model)
        if members := [
            (plan.sites[at], name) for name, own in list(plan.regions.items())[1:] for at in np.flatnonzero(own)
        ]:
            self.tables["regions"] = pd.DataFrame(members, columns=["site", "region"])
        self.finish()

    def finish(self) -> None:
        """Gather all that has been added."""
        self.draws = {
            name: np.stack([own for _, own in rows], -1).reshape(*self._sampled, -1)
            for name, rows in self._rows.items()
        }
        self.quantities = {name: self._labels(name) for name in self._rows}
        self.tables |= {name: self._frame(records) for name, records in self._records.items()}
        self.tables["status"] = sentences.status(self.tables, self._unit)

    def add_row(self, name: str, keys: dict, draws: np.ndarray, unit: str) -> None:
        self._rows[name].append((keys, draws))
        self._units[name] = unit

    def add_record(self, table: str, record: dict) -> None:
        self._records[table].append(record)

    def _add(self, series: Series, label: object, remarks: list[str]) -> None:
        plan, limits = self._plan, self._plan.benchmarks.get(label, {})
        stratum = {plan.abundances.stratum: label} if plan.abundances.strata else {}
        for region, index, fished, sites in zip(
            plan.regions, series.by_region, series.fished, plan.regions.values(), strict=True
        ):
            if not fished.any():
                continue
            keys, (first, last) = {"region": region} | stratum, np.flatnonzero(fished)[[0, -1]]
            for at in range(first, last + 1):
                own = keys | {"year": plan.years[at], "remark": joined(*remarks, "" if fished[at] else UNFISHED_YEAR)}
                self.add_row("density_index", own, index[at], self._unit)
                self._records["index"].append(
                    own | {"sites": sites.sum(), "sites_fished": int(fished[at])} | summary(index[at])
                )
                if limits:
                    self._records["classes"] += _classes(own | {"site": None}, limits, in_classes(index[at], limits))
            # The level of a series may rest on a prior, and its slope not.
            self.add_trends(keys, np.log(index), fished, joined(*(text for text in remarks if "prior" not in text)))
        for at in np.flatnonzero(series.last >= 0).tolist() if limits else ():
            region = [name for name, sites in plan.regions.items() if sites[at]][-1]
            own = {"region": region, **stratum, "year": plan.years[series.last[at]], "site": plan.sites[at]}
            self._records["classes"] += _classes(own | {"remark": joined(*remarks)}, limits, series.site_classes[at])
        self._add_impacts(series, label, stratum)
        self._records["variation"].append(stratum | series.model.variation._asdict())

    def add_trends(
        self, keys: dict, log_index: np.ndarray, fished: np.ndarray, remark: str, name: str = "trend"
    ) -> None:
        years, known = self._plan.years, dict[tuple, dict[str, np.ndarray]]()
        every = np.flatnonzero(fished)
        for period, own in (ALL_YEARS, every), (LAST_TEN, every[every > every[-1] - _RECENT]):
            if len(own) < _FEWEST_YEARS:
                continue
            part = log_index[own[0] : own[-1] + 1].astype(float)
            slopes = {name: trends.underlying_slope(part, self._rng)}
            slopes |= {"realised_trend": trends.realised_slope(part)} if name == "trend" else {}
            for quantity, slope in known.setdefault(tuple(own), slopes).items():
                span = {"period": period, "first_year": years[own[0]], "last_year": years[own[-1]]}
                figures = summary(trends.percent(slope)) | {"probability_of_decline": np.mean(slope < 0)}
                self._records["trends"].append(
                    {"quantity": quantity} | keys | span | figures | {"unit": _A_YEAR, "remark": remark}
                )
                if period == ALL_YEARS:
                    self.add_row(quantity, keys | {"remark": remark}, trends.percent(slope), _A_YEAR)

    def _add_impacts(self, series: Series, label: object, stratum: dict) -> None:
        plan = self._plan
        for impact, ratio, compared in zip(plan.impacts, series.impacts, series.compared, strict=True):
            keys = {"term": impact.name, **stratum, "from": plan.years[0] + impact.start}
            figures = summary(trends.percent(ratio)) | {"probability_of_decline": np.mean(ratio < 0)}
            self._records["impacts"].append(keys | figures | {"unit": "%", "remark": impact.remark})
            if label is None:
                self.add_row("impact", {"term": impact.name, "remark": impact.remark}, trends.percent(ratio), "%")
                for sites, mask, index in zip(("named", "other"), (impact.sites, ~impact.sites), compared, strict=True):
                    self._records["impact_series"] += [
                        {"term": impact.name, "sites": sites, "year": plan.years[at]} | summary(index[at])
                        for at in np.unique(plan.year[mask[plan.site]])
                    ]

    def _labels(self, name: str) -> Quantity:
        rows = self._frame([keys for keys, _ in self._rows[name]])
        remarks = rows.pop("remark").to_numpy(object)
        labels = [", ".join(str(key) for key in row if pd.notna(key)) for row in rows.astype(object).to_numpy()]
        return Quantity({f"{name}_row": labels}, (f"{name}_row",), self._units[name], True, remarks, rows)

    @staticmethod
    def _frame(records: list[dict]) -> pd.DataFrame:
        table = pd.DataFrame(records)
        table = table.astype({"age": "Int64"}) if "age" in table else table
        return table[[*table.columns.drop("remark", errors="ignore"), *table.filter(["remark"])]]


def _usual_remarks(rows: pd.DataFrame) -> list[str]:
    """The doubts that most of the surveys' own estimates have."""
    counts = Counter(part.split(": ")[-1] for remark in rows["remark"] for part in remark.split("; "))
    return [text for text, count in counts.items() if text and count > len(rows) / 2]


def joined(*remarks: str) -> str:
    return "; ".join(filter(None, remarks))


def summary(draws: np.ndarray) -> dict[str, Any]:
    median, lower, upper = np.quantile(draws.astype(float), [0.5, 0.025, 0.975])
    return {"mean": draws.mean(dtype=float), "median": median, "lower": lower, "upper": upper}


def _classes(keys: dict, limits: dict[str, float], shares: np.ndarray) -> Iterator[dict]:
    lowest = next(iter(limits))
    for name, least, share in zip([f"below {lowest}", *limits], [0, *limits.values()], shares, strict=True):
        if name in limits or limits[lowest] > 0:
            yield keys | {"class": name, "from": least, "probability": share}
