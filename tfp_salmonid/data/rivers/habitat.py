"""The covariates of the reaches beside those of the sites, and the ones that a total needs by default."""

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tfp_salmonid.data import cells, vocabulary
from tfp_salmonid.data.covariates import read_covariate
from tfp_salmonid.data.rivers import coordinates, network, reaches
from tfp_salmonid.data.table import Table

_OURS = {*reaches.COLUMNS, "site", "year", "along_m", "foot_latitude", "foot_longitude", "geometry"} - {"x", "y"}
# Words in the headers of numbers that say nothing of the water.
_IDLE = re.compile(r"(f|o|g|com|object|feature|reach|hydro)?id|\w*code|no|number|huc\d*|\w*node|leng\w*|shape")
# A default formula has a covariate for each so many sites, and no two that rank the sites so nearly alike.
_SITES_EACH, _ALIKE = 8, 0.8
_MOST_MISSING, _SKEWED = 0.2, 1.5


@dataclass(frozen=True)
class Habitat:
    """Both frames have the same columns. `measures` are those that describe the water whatever the formula, each with
    its usual form in one; and `terms` are the ones that density has by default."""

    of_sites: pd.DataFrame
    of_reaches: pd.DataFrame
    measures: dict[str, str]
    terms: dict[str, str]

    def scaled(self, frame: pd.DataFrame) -> np.ndarray:
        """[row, measure] in its usual form, standardised over the reaches, with 0 in a gap."""
        columns = [_in_form(own, self.of_reaches[name], frame[name]) for name, own in self.measures.items()]
        return np.nan_to_num(np.reshape(columns, (-1, len(frame))).T)


def read_habitat(
    water: reaches.Reaches,
    sites: Table | None,
    reach: pd.Series,
    surveyed: Collection[str],
    used: Collection[str],
    taken: Collection[str],
) -> Habitat:
    """`reach` is each site's position among the reaches. `used` are the names in formulas, and `taken` any others'."""
    table, found = water.table, dict[str, pd.Series]()
    by_header = {header: name for name, header in table.headers.items() if name not in taken}
    shared = [
        name
        for name in by_header.values()
        if _is_measure(table, name) and not (sites and sites.has(name) and not _is_measure(sites, name))
    ]
    for name in dict.fromkeys([*shared, *sorted(set(used) & set(table.headers) - {"site", "year"})]):
        found[name] = water.frame[name] if name in ("length_m", "width_m") else read_covariate(table, name)
    sizes = {"width_m": water.frame["width_m"]} if water.frame["width_m"].notna().all() else {}
    if water.parent is not None:
        above = network.upstream_sums(water.parent, water.frame["length_m"].to_numpy()) / 1000
        sizes["upstream_km"] = pd.Series(above, water.frame.index)
    of_reaches = pd.DataFrame(sizes | found, water.frame.index).reset_index(drop=True)
    of_sites = of_reaches.reindex(reach).set_axis(reach.index)
    if sites:
        names = cells.spelt_as(sites.names("site"), surveyed)
        for name in filter(sites.has, of_reaches.columns.intersection([*found, *used])):
            of_sites[name] = read_covariate(sites, name).reindex(names.index).set_axis(names).reindex(reach.index)
    fished = of_sites.loc[list(surveyed)]
    usable = [
        name
        for name in dict.fromkeys([*shared, *sizes])
        if pd.api.types.is_numeric_dtype(fished[name])
        and fished[name].isna().mean() <= _MOST_MISSING
        and of_reaches[name].nunique() > 1
    ]
    measures = {name: _form(name, pd.concat([of_reaches[name], of_sites[name]]), name in sizes) for name in usable}
    # The size of the stream is wanted only where the user has nothing that describes it better.
    varying = [name for name in usable if name not in taken and fished[name].round(6).nunique() > 1]
    offered = {name: measures[name] for name in [name for name in varying if name in shared] or varying[:1]}
    return Habitat(of_sites, of_reaches, measures, _chosen(offered, fished, of_reaches))


def _is_measure(table: Table, name: str) -> bool:
    is_position = name in ("x", "y") and table.has("x") and table.has("y")
    is_idle = any(map(_IDLE.fullmatch, vocabulary.words(table.headers[name])))
    if name in _OURS or is_position or is_idle or not coordinates.is_given(table, name):
        return False
    is_given = ~cells.is_missing(table.text(name))
    # A slip in a column of numbers is then reported, and does not make it pass for a name.
    return bool(is_given.mean() >= 1 - _MOST_MISSING and table.lenient_numbers(name)[is_given].notna().mean() > 0.9)


def _form(name: str, values: pd.Series, is_size: bool) -> str:
    quoted = name if name.isidentifier() else f"`{name}`"
    if not is_size and not (values.skew() > _SKEWED and values.min() >= 0):
        return quoted
    return f"log({quoted})" if values.min() > 0 else f"log1p({quoted})"


def _in_form(form: str, usual: pd.Series, values: pd.Series) -> pd.Series:
    function = {"log": np.log, "log1p": np.log1p}.get(form.partition("(")[0] if form.endswith(")") else "", np.positive)
    return (function(values) - function(usual).mean()) / function(usual).std()


def _chosen(forms: dict[str, str], fished: pd.DataFrame, of_reaches: pd.DataFrame) -> dict[str, str]:
    """First those in which the fished sites differ most from the river, since they can bias a total most."""
    apart = {name: abs(_in_form(form, of_reaches[name], fished[name]).mean()) for name, form in forms.items()}
    chosen: list[str] = []
    for name in sorted(apart, key=lambda name: -apart[name]):
        if all(abs(fished[name].corr(fished[other], "spearman")) < _ALIKE for other in chosen):
            chosen.append(name)
    return {name: forms[name] for name in chosen[: max(len(fished) // _SITES_EACH, 1)]}
