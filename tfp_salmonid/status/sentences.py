"""Each region's status and trend, in a row and a few sentences that a manager can quote."""

from collections.abc import Mapping

import pandas as pd

from tfp_salmonid.report.status import trend_sentence
from tfp_salmonid.report.text import Estimate, chance
from tfp_salmonid.status.plan import ALL


def status(tables: Mapping[str, pd.DataFrame], unit: str) -> pd.DataFrame:
    """A row for each region, and each age or group, in the last year in which it was fished."""
    keys, rows = list(tables["index"].filter(["region", "age", "group"])), []

    def by_series(name: str) -> dict[tuple, pd.DataFrame]:
        if name not in tables:
            return {}
        return dict(list(tables[name].groupby([tables[name][key].astype("string").fillna("") for key in keys])))

    of_classes = by_series("classes")
    of_trends = by_series("trends")
    none = pd.DataFrame(columns=["quantity", "site", "year"])
    # All fish, then each age or group at all sites, and then the regions.
    for series, index in sorted(by_series("index").items(), key=lambda item: (item[0][0] != ALL, item[1].index[0])):
        last = index.iloc[-1]
        found = last[[*keys, "year", "sites", "sites_fished"]].to_dict()
        found |= {"density": last["median"], "lower": last["lower"], "upper": last["upper"], "unit": unit}
        text = f"In {last['year']} the mean density was {Estimate.by_median(last).text(unit)}"
        classes = of_classes.get(series, none)
        if len(classes := classes[classes["site"].isna() & (classes["year"] == last["year"])]):
            best = classes.loc[classes["probability"].idxmax()]
            found |= {"class": best["class"], "class_probability": best["probability"]}
            text += f", which is most probably {best['class']} (a chance of {chance(best['probability'])})"
        remark = last["remark"].replace("unresolved", "lengths cannot tell this age from its neighbours")
        text += f". Note: {remark}." if remark else "."
        trends = of_trends.get(series, none)
        trends = trends[trends["quantity"] == "trend"]
        for _, trend in trends.drop_duplicates(["first_year", "last_year"]).iterrows() if len(trends) else ():
            text += f" {trend_sentence(trend)}"
        if len(trends):
            whole = trends.iloc[0]
            found |= {"trend": whole["median"], "trend_lower": whole["lower"], "trend_upper": whole["upper"]}
            found["probability_of_decline"] = whole["probability_of_decline"]
        rows.append(found | {"text": text if len(trends) else f"{text} A trend needs surveys in three years."})
    table = pd.DataFrame(rows).astype({key: "Int64" for key in keys if key == "age"})
    return table[[*table.columns.drop("text"), "text"]]
