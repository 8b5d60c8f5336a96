"""The water to sum over, checked against the study before the fit."""

from dataclasses import replace

import numpy as np
import pandas as pd

from tfp_salmonid.config import Status
from tfp_salmonid.core.design import Design
from tfp_salmonid.data import cells
from tfp_salmonid.data.io.files import fold
from tfp_salmonid.data.sources import Sources
from tfp_salmonid.errors import Caution, InputError, counted, listing
from tfp_salmonid.rivers.pattern import Pattern
from tfp_salmonid.rivers.widths import Widths
from tfp_salmonid.status.plan import ALL, Plan, region_labels, region_masks

MAX_CELLS = 20_000_000


class Water:
    """`regions` are masks of reaches, in the order of the `plan`'s, and `reach` is each of its sites', or -1.

    `unlike` names, for each reach, a covariate in which it lies outside all the fished sites.
    """

    def __init__(self, plan: Plan, design: Design, status: Status, sources: Sources) -> None:
        found = plan.abundances
        assert found.river and found.river.reaches
        self.river, self.reaches = found.river, found.river.reaches
        frame, table = self.reaches.frame, self.reaches.table
        if not found.has_area:
            raise InputError(
                f"{table.name}: totals need densities, and the surveys have no areas. Give them area_m2, or length_m "
                "and width_m."
            )
        if len(frame) * len(plan.years) * (1 + len(found.strata)) > MAX_CELLS:
            raise InputError(
                f"{table.name}: reaches x years x groups is over the limit of {MAX_CELLS:,}. Keep one basin, or fewer "
                "years, with `where`."
            )
        self.length, self.is_fishless = frame["length_m"].to_numpy(), frame["fishless"].to_numpy()
        self.reach = self.river.sites["reach"][plan.sites].to_numpy()
        self.is_fished = np.isin(np.arange(len(frame)), self.reach)
        self.is_barren = np.append(self.is_fishless, False)[self.reach]
        self._refuse_fish_where_fishless(plan)
        self.widths = Widths(self.river, sources)
        self.pattern = Pattern(design.rates[found.rate], self.river, plan.sites, plan.years, self.widths.usual, sources)
        labelled = self._regions(fold(status.by), plan, sources, design.notes) if status.by else {}
        none = np.zeros(len(plan.sites), bool)
        self.plan = replace(plan, regions=plan.regions | {name: none for name in labelled if name not in plan.regions})
        everywhere = np.ones(len(frame), bool)
        self.regions = np.array(
            [everywhere if name == ALL else labelled.get(name, ~everywhere) for name in self.plan.regions]
        )
        self.unlike = self._unlike(plan.sites)
        self.caught_everywhere = bool((found.caught[~self.is_barren[plan.site]] > 0).all())
        if found.river.habitat and found.river.habitat.terms and self.pattern.of_reaches.columns.empty:
            design.notes.append(
                Caution(
                    f"The {found.rate} formula has no covariate of the reaches, so the totals take the sites for a "
                    f"fair sample of the river. If they are not, add {' + '.join(found.river.habitat.terms.values())}."
                )
            )
        if (unknown := np.isnan(self.widths.known)).any():
            design.notes.append(
                f"{table.name}: the width is predicted for {unknown.sum():,} of the reaches, from "
                f"{self.widths.count:,} known ones, with an error of about {self.widths.sd:.0%}. The totals allow for "
                "that."
            )

    def summary(self) -> list[str]:
        parent, moved = self.reaches.parent, self.river.sites["moved_m"].dropna().sort_values(ascending=False)
        rivers = "" if parent is None else f", in {counted((parent < 0).sum(), 'network')}"
        lines = [
            f"Reaches: {len(self.length):,}, of {self.length.sum() / 1000:,.1f} km{rivers}; {self.is_fished.sum():,} "
            f"fished, {self.is_fishless.sum():,} marked as fishless, and {(self.unlike != '').sum():,} unlike any that "
            "was fished"
        ]
        names = self.reaches.frame["reach"].to_numpy()[self.river.sites["reach"][moved.index]]
        each = (
            f"{site} {metres:,.0f} m to {reach}" for (site, metres), reach in zip(moved.items(), names, strict=True)
        )
        return lines + ([f"Sites moved onto the river: {listing(each, 30)}"] if len(moved) else [])

    def _refuse_fish_where_fishless(self, plan: Plan) -> None:
        wrong = self.is_barren & (np.bincount(plan.site, plan.abundances.caught) > 0)
        rows = pd.Series(np.isin(np.arange(len(self.length)), self.reach[wrong]), self.reaches.frame.index)
        problem = f"marks a reach as fishless, but fish were caught in it at {listing(np.array(plan.sites)[wrong], 3)}"
        self.reaches.table.refuse(rows, "fishless", problem, "Correct one of the two.")

    def _regions(self, column: str, plan: Plan, sources: Sources, notes: list[str]) -> dict[str, np.ndarray]:
        """From the reaches' own column, or from the sites' if every reach holds a site."""
        table, sites = self.reaches.table, sources.tables.get("sites")
        if table.has(column):
            region = region_labels(table, column).reindex(table.cells.index).to_numpy(object)
        else:
            region = np.full(len(self.length) + 1, None, object)
            if sites and (sites := sites.selected()).has(column):
                labels = region_labels(sites, column)
                names = cells.spelt_as(sites.text("site"), self.river.sites.index)[labels.index]
                region[self.river.sites["reach"][names]] = labels
            if pd.isna(region := region[:-1]).any():
                notes.append(
                    Caution(
                        f"{table.name} has no column '{column}', so there are totals for the whole river alone. Add "
                        "it, to have each region's."
                    )
                )
                return {}
        return region_masks(cells.spelt_as(pd.Series(region).fillna(""), plan.regions))

    def _unlike(self, sites: list[str]) -> np.ndarray:
        assert self.river.habitat
        habitat, pattern, found = self.river.habitat, self.pattern, np.full(len(self.length), "", object)
        pairs = {
            name: (pattern.of_sites[name], own) for name, own in pattern.of_reaches.select_dtypes("number").items()
        }
        pairs |= {name: (habitat.of_sites.loc[sites, name], habitat.of_reaches[name]) for name in habitat.measures}
        outside = {name: ~own.between(fished.min(), fished.max()).to_numpy() for name, (fished, own) in pairs.items()}
        for name, is_outside in sorted((outside | pattern.strange).items(), key=lambda item: item[1].sum()):
            found[is_outside & ~self.is_fished & ~self.is_fishless] = name
        return found
