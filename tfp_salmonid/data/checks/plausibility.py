"""Values that are possible but unlikely. They are left as they are, and named."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from tfp_salmonid.data.sources import Sources
from tfp_salmonid.data.table import Table

_SMALLEST_FRY_MM = 15
# Field scales are too coarse for shorter fish.
_WEIGHABLE_MM = 60
_LIKELY = {"temperature": (-1, 32), "flow": (0, np.inf)}


def doubts(sources: Sources, said: Collection[str]) -> list[str]:
    """`said` are the model's own notes. Where it has dealt with a matter, that is not raised again."""
    notes: list[str] = []
    for kind, examine in (("fish", _fish), ("surveys", _surveys), ("environment", _environment)):
        if kind in sources.tables:
            table = replace(sources.tables[kind], notes=[])
            examine(replace(table.filtered(), notes=notes))
    settled = [topic for topic in ("centimetres", "length-weight") if any(topic in note for note in said)]
    return [note for note in notes if not any(topic in note for topic in settled)]


def _fish(table: Table) -> None:
    length, weight = (
        table.lenient_numbers(column).where(lambda value: value > 0) for column in ("length_mm", "weight_g")
    )
    if length.isna().all() or table.has("phase"):
        return
    table.note(
        length < _SMALLEST_FRY_MM, f"check the length, which is under {_SMALLEST_FRY_MM} mm. Is it in centimetres?"
    )
    usual = length.quantile(0.99)
    table.note(length > 2.5 * usual, f"check the length, since 99% of the fish are at most {usual:.0f} mm.")
    if table.has("site") and table.has("date") and length.median() >= 60 and (length < 30).any():
        days = length.groupby([table.cells[table.headers[column]] for column in ("site", "date")], observed=True)
        small = length.notna() & (days.transform("max") < 30) & (days.transform("count") >= 5)
        table.note(
            small, "check the lengths, since every fish of that site and day is under 30 mm. Are they in centimetres?"
        )
    condition = (weight / length**3).where(length >= _WEIGHABLE_MM)
    if condition.count() >= 10:
        table.note(
            np.abs(np.log(condition / condition.median())) > np.log(3),
            "check the length and weight, which are off the usual length-weight relation by a factor of over 3.",
        )


def _surveys(table: Table) -> None:
    area = table.lenient_numbers("area_m2").where(lambda value: value > 0)
    ratio = area / area.groupby(table.text("site")).transform("median")
    table.note(
        (ratio > 5) | (ratio < 1 / 5), "check the area, which is over five times above or below the site's usual."
    )


def is_unlikely(series: str, values: pd.Series) -> pd.Series:
    low, high = _LIKELY.get(series.partition("_")[0], (-np.inf, np.inf))
    return (values < low) | (values > high)


def _environment(table: Table) -> None:
    low, high = _LIKELY["temperature"]
    for name, message in (
        (
            "temperature_c",
            f"temperature, which is outside {low} to {high} C. Was the logger in air, or is it Fahrenheit?",
        ),
        ("flow_m3s", "flow, which is below 0."),
    ):
        table.note(is_unlikely(name, table.lenient_numbers(name)), f"check the {message}")
