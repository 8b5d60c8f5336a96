"""The weather's effects in words. They are many, so each sentence says how many chance alone would make clear."""

import pandas as pd
from scipy import stats

from tfp_salmonid.errors import listing
from tfp_salmonid.models.tagging.findings.weather import INTERACTION
from tfp_salmonid.report.lookup import labelled, rows
from tfp_salmonid.report.text import Answer, Estimate, number
from tfp_salmonid.results.run import Results

STAGES = {"first_year": "first-year fish", "older": "older fish", "all": "all fish"}
_UNITS = {"survival": (100, "percentage points"), "growth": (1, "mm")}
_CHANCE = 0.05


def by_cell(run: Results) -> dict[tuple[str, str], str]:
    """By rate and series: what the report's averages over sites and stages hide."""
    remarks = {}
    for (rate, name), cells in _effects(run):
        if name == INTERACTION or len(cells[["site", "stage"]].drop_duplicates()) < 2:
            continue
        signs = _signs(cells)
        text = (
            f"Those are averages over sites and stages. Of {len(cells)} combinations of season, site and stage, it "
            f"clearly rises in {(signs > 0).sum()} and clearly falls in {(signs < 0).sum()}{_by_chance(signs)}."
        )
        opposed = [
            f"in season {season} it rises for {_places(part[signs[part.index] > 0])}, but falls for "
            f"{_places(part[signs[part.index] < 0])}"
            for season, part in cells.groupby("season", sort=False)
            if {-1, 1} <= set(signs[part.index])
        ]
        if opposed:
            text += f" The signs are opposite, so an average misleads: {'; '.join(opposed)}."
        remarks[rate, name] = text
    return remarks


def interaction(run: Results) -> list[Answer]:
    answers = []
    for (rate, name), cells in _effects(run):
        if name != INTERACTION:
            continue
        signs, (factor, unit) = _signs(cells), _UNITS[rate]
        text = (
            f"The effect of flow on {rate} clearly depends on temperature in {signs.astype(bool).sum()} of "
            f"{len(cells)} combinations of season, site and stage{_by_chance(signs)}."
        )
        if _beats_chance(signs):
            for sign, words in ((1, "more in warm"), (-1, "more in cold")):
                if len(part := cells[signs == sign]):
                    places = [f"season {season}, {_places(own)}" for season, own in part.groupby("season", sort=False)]
                    text += f" High flow helps {words} years, or harms less, for: {'; '.join(places)}."
            most = cells.loc[cells.loc[signs != 0, "mean"].abs().idxmax()]
            cold, warm = (factor * most[key] for key in ("when_cold", "when_warm"))
            text += (
                f" For {STAGES[most['stage']]} at {most['site']} in season {most['season']}, one sd more flow changes "
                f"{rate} by {'+' if cold > 0 else ''}{number(cold, 1)} {unit} when it is one sd colder than usual, and "
                f"by {'+' if warm > 0 else ''}{number(warm, 1)} when one sd warmer.{_overstated(len(cells))}"
            )
        answers.append(Answer(f"Flow and temperature together, on {rate}", text))
    return answers


def sensitivity(run: Results) -> list[Answer]:
    found = rows(run, "sensitivity")
    if (found := found[found["sd"] > 0]).empty:
        return []
    signs = _signs(found)
    text = (
        f"Of {len(found)} effects on annual survival, by series, season, site, stage and path, "
        f"{signs.astype(bool).sum()} are clear{_by_chance(signs)}."
    )
    if _beats_chance(signs):
        most = found.loc[found.loc[signs != 0, "mean"].abs().idxmax()]
        text += (
            f" The largest is that of {most['covariate']} in season {most['season']}, acting through "
            f"{most['path']} on {STAGES[most['stage']]} at {most['site']}: one sd more changes annual survival by "
            f"{Estimate.in_row(most).times(100).text('percentage points', signed=True)}.{_overstated(len(found))}"
        )
    return [Answer("Weather and annual survival", text)]


def _effects(run: Results) -> list[tuple[tuple, pd.DataFrame]]:
    if "weather_effects" not in run.tables:
        return []
    return list(labelled(run.tables["weather_effects"]).groupby(["rate", "covariate"], sort=False))


def _signs(cells: pd.DataFrame) -> pd.Series:
    return (cells["lower"] > 0).astype(int) - (cells["upper"] < 0)


def _beats_chance(signs: pd.Series) -> bool:
    return bool(stats.binom.sf(signs.astype(bool).sum() - 1, len(signs), _CHANCE) <= _CHANCE + 1e-9)


def _by_chance(signs: pd.Series) -> str:
    if not _beats_chance(signs):
        return ", which chance alone could give" if signs.any() else ""
    expected = round(_CHANCE * len(signs))
    return f"; chance alone could give about {expected}" if expected else ""


def _overstated(count: int) -> str:
    return f" As the largest of {count}, that is likely to be overstated." if count > 1 else ""


def _places(cells: pd.DataFrame) -> str:
    return " and ".join(f"{STAGES[str(stage)]} at {listing(part['site'], 4)}" for stage, part in cells.groupby("stage"))
