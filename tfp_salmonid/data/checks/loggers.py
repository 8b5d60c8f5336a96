"""Days on which a logger was out of the water."""

import pandas as pd

from tfp_salmonid.data import cells
from tfp_salmonid.data.io.rows import at
from tfp_salmonid.data.table import Table
from tfp_salmonid.errors import counted, listing

_TEMPERATURES = ("temperature_c", "temperature_min_c", "temperature_max_c")
# Water seldom swings by more in a day; and then it does so on many days.
_WIDEST_C, _TIMES_USUAL = 10, 2.5


def in_water(table: Table) -> tuple[Table, pd.DataFrame]:
    """The table without the temperatures of days that swing as air does; and those days' `site`, `date` and mean."""
    columns, kept = list(filter(table.has, _TEMPERATURES)), table.selected()
    if not (columns and table.has("date")):
        return table, pd.DataFrame(columns=["site", "date", "temperature_c"])
    celsius = pd.DataFrame({column: kept.lenient_numbers(column) for column in columns})
    celsius = celsius.where(celsius.abs() <= 50)
    rows = pd.DataFrame(
        {"site": kept.text("site"), "date": kept.dates("date"), "temperature_c": celsius.mean(axis="columns")}
    )
    day = [rows["site"], rows["date"]]
    warmest = celsius.max(axis="columns").groupby(day).transform("max")
    swing = warmest - celsius.min(axis="columns").groupby(day).transform("min")
    usual = swing.where(swing > 0).groupby(day).first().groupby("site").quantile(0.75)
    is_dry = (swing > _WIDEST_C) & (swing > _TIMES_USUAL * rows["site"].map(usual))
    days = rows[is_dry].groupby(["site", "date"], as_index=False).mean()
    if days.empty or table.source.doubtful_days == "keep":
        return table, days
    spell = (days.groupby("site")["date"].diff() != pd.Timedelta(days=1)).cumsum()
    spans = (
        f"{own['site'].iloc[0]} {own['date'].min():%Y-%m-%d} to {own['date'].max():%Y-%m-%d}".strip()
        for _, own in days.groupby(spell)
    )
    message = (
        f"{at(table.name, is_dry)}: on {counted(len(days), 'day')} ({listing(spans, 4)}) the temperature swings by "
        f"{swing[is_dry].median():.0f} C, against a usual {swing[~is_dry].median():.1f}. The logger seems to have been "
        "out of the water, so those days count as missing."
    )
    if table.source.doubtful_days:
        table.notes.append(message)
    else:
        table.caution(
            f'{message} Under data.environment, confirm that with doubtful_days = "drop", or use them with "keep".'
        )
    for column in columns:
        table = table.with_column(column, cells.emptied(table.text(column), is_dry))
    return table, days
