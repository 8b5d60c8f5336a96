"""Any quantity's estimates, with their intervals."""

import pandas as pd
from matplotlib.figure import Figure

from tfp_salmonid.errors import InputError
from tfp_salmonid.report.plots import band, colour, legend, panels, short, site_panels

_MOST_SITES, _MOST_ROWS = 24, 200


def estimates_figure(rows: pd.DataFrame, quantity: str) -> Figure:
    """By year, in a panel for each site, where that tells the rows apart. Otherwise a line for each row."""
    keys = rows.iloc[:, : rows.columns.get_loc("mean")]
    unit = rows["unit"].dropna().iloc[0] if "unit" in rows and rows["unit"].notna().any() else ""
    label = quantity + (f" ({unit})" if unit else "")
    remarks = rows.get("remark", pd.Series("", rows.index)).fillna("")
    has_remark = remarks != ""
    kinds = remarks[has_remark].unique()
    caution = short(kinds[0], 60) if len(kinds) == 1 else "see the table's remark"
    if "year" in keys and keys["year"].nunique() > 1 and "date" not in keys:
        sites = rows["site"] if "site" in keys else pd.Series("", rows.index)
        if sites.nunique() > _MOST_SITES:
            raise InputError(f"{quantity} has over {_MOST_SITES} sites. Choose some, as in site=['A', 'B'].")
        series = _labels(keys.drop(columns=["site", "year"], errors="ignore"))
        figure, axes = site_panels(list(sites.unique()), _MOST_SITES, "year", label)
        for number, name in enumerate(series.unique()):
            for site, part in rows[series == name].groupby(sites):
                band(axes[site], part, number, name)
        for site, part in rows[has_remark].groupby(sites):
            axes[site].plot(part["year"], part["mean"], "kx", markersize=5, label=caution)
        legend(figure)
        return figure
    if len(rows) > _MOST_ROWS:
        raise InputError(f"{quantity} has over {_MOST_ROWS} rows. Choose some, as in site='A'.")
    figure, (panel,) = panels(1, 1, 0.5 + 0.2 * len(rows), label, "")
    panel.hlines(range(len(rows)), rows["lower"], rows["upper"], color=colour(0))
    panel.plot(rows["mean"], range(len(rows)), "o", color=colour(0), markersize=4)
    if has_remark.any():
        panel.plot(rows["mean"][has_remark], has_remark.to_numpy().nonzero()[0], "kx", markersize=7, label=caution)
        legend(figure)
    panel.set_yticks(range(len(rows)), [short(name, 48) for name in _labels(keys)])
    panel.set_ylim(len(rows) - 0.5, -0.5)
    figure.subplots_adjust(left=0.32)
    return figure


def _labels(keys: pd.DataFrame) -> pd.Series:
    return pd.Series([", ".join(f"{k} {v}" for k, v in row.dropna().items()) for _, row in keys.iterrows()], keys.index)
