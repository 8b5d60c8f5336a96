"""Where fish are many: the part of a fitted rate that a reach's own covariates and position give."""

import zlib
from collections.abc import Collection

import numpy as np
import pandas as pd

from tfp_salmonid.core.quantities import Values
from tfp_salmonid.data import cells
from tfp_salmonid.data.rivers.river import River
from tfp_salmonid.data.sources import Sources
from tfp_salmonid.data.table import Table
from tfp_salmonid.errors import InputError, listing
from tfp_salmonid.formulas.columns import Cells
from tfp_salmonid.formulas.rate import Rate
from tfp_salmonid.formulas.terms.random import NewCells
from tfp_salmonid.formulas.terms.space import Space
from tfp_salmonid.formulas.terms.term import Factor, Term
from tfp_salmonid.formulas.terms.uncertain import Uncertain


class Pattern:
    """`of_sites` and `of_reaches` hold the covariates, and `strange` says which reaches have a label that no site had.

    Terms in the survey, the site or the year alone are left to the mixed model.
    """

    def __init__(
        self, rate: Rate, river: River, sites: list[str], years: np.ndarray, widths: np.ndarray, sources: Sources
    ) -> None:
        assert river.habitat and river.reaches
        self._rate, self._years, table = rate, years, river.reaches.table
        offered = river.habitat.of_reaches.assign(width_m=widths)
        every = [term for term in (*rate.terms, *rate.candidates, *rate.random) if not isinstance(term, Uncertain)]
        for name in sorted({name for term in every for name in term.covariate.variables} - {*offered, "site", "year"}):
            for other in (sources.tables[kind] for kind in ("sites", "covariates") if kind in sources.tables):
                if other.has(name) and (other.kind == "sites" or not other.has("year")):
                    raise InputError(
                        f"{table.name}: there is no column '{other.headers[name]}', which {other.name} has and the "
                        f"{rate.name} formula uses. Give every reach a value, or take it out of the formula."
                    )
        self._terms = [
            term for term in every if isinstance(term, Space) or ((own := self._needs(term)) and own <= set(offered))
        ]
        names = sorted({name for term in self._terms for name in self._needs(term)} - {"site"})
        by_site = rate.grid.frame[rate.grid.observed].groupby("site")
        self.of_sites = pd.DataFrame(
            {name: by_site[name].agg("mean" if _is_number(by_site.obj[name]) else "first") for name in names}
        ).reindex(sites)
        self.of_reaches, self.strange = offered[names].copy(), dict[str, np.ndarray]()
        for factor in dict.fromkeys(factor for term in self._terms for factor in term.factors):
            if set(factor.variables) <= set(names):
                self._check(factor, table)
        groups = {name for term in self._terms for name in term.group}
        self._measured = [
            name for name in self.of_reaches.select_dtypes("number") if name not in {*groups, *self.strange}
        ]
        for name in self.of_reaches.columns[self.of_reaches.isna().all()].difference(list(self.strange)):
            raise InputError(f"{table.name}, column '{name}': it is empty. Give every reach a value.")

    def at_sites(self, chosen: Collection[str], values: Values, seed: int) -> np.ndarray:
        """[draw, site, year or 1, stratum or 1], on the log scale."""
        known = {name: own.to_numpy()[None] for name, own in self.of_sites.items()}
        return self._at(known, self.of_sites.index.to_numpy(object), chosen, values, [seed])

    def at_reaches(self, chosen: Collection[str], values: Values, seed: list[int]) -> np.ndarray:
        """Past the fished sites' range an effect may go on or level off, so each draw follows it for its own share."""
        known = {name: own.to_numpy()[None] for name, own in self.of_reaches.items()}
        shape, rng = (len(next(iter(values.values()))), 1), np.random.default_rng(seed)
        for name in self._measured:
            x, share = known[name].astype(float), rng.beta(1, 0.5, shape)
            inside = x.clip(self.of_sites[name].min(), self.of_sites[name].max())
            is_positive = min(np.nanmin(x), np.nanmin(inside)) > 0
            known[name] = inside * (x / inside) ** share if is_positive else inside + (x - inside) * share
        return self._at(known, np.arange(len(self.of_reaches)), chosen, values, seed)

    def covariates(self, chosen: Collection[str]) -> np.ndarray:
        """[site and then reach, column]: the standardised columns of the terms that are the same in every year."""
        both, on = pd.concat([self.of_sites, self.of_reaches]), self._rate.terms_on(chosen)
        known = {name: both[name].to_numpy() for name in both}
        columns = [own for own in self._rate.columns if own.term in on and set(own.term.variables) <= set(known)]
        return np.reshape([own.coding(known)[own.label] for own in columns], (len(columns), len(both))).T

    def field(self, chosen: Collection[str], values: Values) -> tuple[float, float]:
        """The usual sd and range of `space(site)`. Without that term, the sd is 0."""
        effect = self._rate.effects_on(chosen).get(Space((), ("site",)))
        sd, range_km = (float(np.median(values[own.name])) for own in effect.prior_of) if effect else (0.0, 1.0)
        return sd, range_km

    def _check(self, factor: Factor, table: Table) -> None:
        """A label that no site had takes the mean effect. What would fail after the fit is refused now."""
        name, known = factor.variables[0], self.of_reaches[list(factor.variables)]
        fitted, given = self._rate.grid.frame[name].dropna(), known[name]
        if _is_number(fitted) != _is_number(given):
            raise InputError(
                f"{table.name}, column '{name}': the sites have {'numbers' if _is_number(fitted) else 'words'}, such "
                f"as {listing(fitted.unique(), 2)}. Give the reaches the same."
            )
        if factor.categorical or not _is_number(fitted):
            given = given if _is_number(given) else cells.spelt_as(given.fillna(""), fitted.unique())
            self.strange[name] = ~given.isin(fitted).to_numpy()
            self.of_reaches[name] = given.mask(self.strange[name])
            return
        with np.errstate(all="ignore"):
            value = factor.evaluate({own: known[own].to_numpy(float) for own in known})
        is_broken = (known.notna().all(axis=1) & ~np.isfinite(value)).set_axis(table.cells.index)
        remedy = f"Correct it, or change the {self._rate.name} formula."
        table.refuse(is_broken, name, f"gives no finite {factor.label}", remedy)

    def _needs(self, term: Term) -> set[str]:
        return set(term.variables) - {"year", self._rate.grid.stratum}

    def _at(
        self, covariates: Cells, places: np.ndarray, chosen: Collection[str], values: Values, seed: list[int]
    ) -> np.ndarray:
        rate, on = self._rate, [term for term in self._rate.terms_on(chosen) if term in self._terms]
        years = self._years if any("year" in term.variables for term in on) else self._years[:1]
        known = {name: own[..., None, None] for name, own in covariates.items()}
        known |= {"site": places[None, :, None, None], "year": years[None, None, :, None]}
        known |= {
            name: np.array(list(map(str, labels)), object)[None, None, None] for name, labels in rate.strata.items()
        }
        count = len(next(iter(values.values())))
        new = NewCells(
            known, values, count, lambda purpose: np.random.default_rng([*seed, zlib.crc32(purpose.encode())])
        )
        return rate.anew(chosen, new, on)[None].astype(np.float32)

    def variables(self, values: Values) -> Values:
        return {own.name: values[own.name] for own in self._rate.predictor.variables if own.name in values}


def _is_number(column: pd.Series) -> bool:
    return bool(pd.api.types.is_numeric_dtype(column))
