"""Streams of tagged trout, simulated fish by fish without the package.

Each fish has its own asymptotic length, survives by chance, and is in every catch that it meets, so that catches and
tags are as dependent as real ones. None of this is the integrated model's growth law or its distribution of lengths.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit

YEARS, BURN_IN, AREA_M2, TAGGED_FROM_MM, OLDEST = range(2001, 2011), 12, 600.0, 100, 14
# The share of a year's growth, and of its mortality and immigration, that comes before the June survey.
_EARLY_GROWTH, _EARLY_TIME = 0.55, 0.72
_AGE = np.arange(OLDEST + 1)


class Reach(NamedTuple):
    """By the age at a year's start. `arriving` is the number of immigrants for each survivor."""

    survival: np.ndarray
    arriving: np.ndarray
    fry_per_fish: np.ndarray
    l_inf: float
    capture: float

    def year(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        survival = expit(logit(self.survival) + rng.normal(0, 0.3) + rng.normal(0, 0.15, len(_AGE))[_AGE.clip(max=4)])
        arriving = self.arriving * rng.lognormal(0, 0.3, len(_AGE))[_AGE.clip(max=4)]
        return survival * (_AGE < OLDEST), arriving, self.fry_per_fish * rng.lognormal(0, 0.5)

    def growth(self, rng: np.random.Generator, years: int = 20_000) -> tuple[float, np.ndarray]:
        """The long-run growth rate, by following expected numbers; and the mean age structure."""
        number, total, structure = np.ones(len(_AGE)) / len(_AGE), 0.0, 0.0
        for _ in range(years):
            number = _next(number, *self.year(rng))
            total, number = total + np.log(number.sum()), number / number.sum()
            structure += number / years
        return np.exp(total / years), structure


def _next(number: np.ndarray, survival: np.ndarray, arriving: np.ndarray, fry: np.ndarray) -> np.ndarray:
    return np.append(fry @ number, (number * survival * (1 + arriving))[:-1])


def _reach(rng: np.random.Generator, shared: np.random.Generator) -> Reach:
    # Any higher, and a year class would never dwindle.
    adult, arriving = shared.uniform(0.35, 0.55), shared.uniform(0.08, 0.35)
    survival = expit(logit(np.where(_AGE == 0, 0.4, adult - 0.05 * (_AGE == 1))) + rng.normal(0, 0.15))
    arriving = arriving * rng.lognormal(0, 0.25) * np.where(_AGE == 1, 1.3, 1)
    eggs = np.where(_AGE < 2, 0, (1 - 0.77 ** (_AGE + 1.0)) ** 2.5)
    alive = np.cumprod(np.append(1, (survival * (1 + arriving))[:-1]))
    fry = eggs / (eggs @ alive) * rng.lognormal(-0.1, 0.2)
    return Reach(survival, arriving, fry, shared.uniform(260, 340) * rng.lognormal(0, 0.04), shared.uniform(0.65, 0.85))


def _site(name: str, reach: Reach, passes: int, rng: np.random.Generator) -> tuple[pd.DataFrame, list[dict]]:
    growth, structure = reach.growth(rng)
    truth, caught, tags = [{"quantity": "population_growth", "truth": growth}], [], 0

    def hatched(age: np.ndarray) -> pd.DataFrame:
        vigour = rng.lognormal(0, 0.08, len(age))
        fry, l_inf = 68 * vigour * rng.lognormal(0, 0.06, len(age)), reach.l_inf * vigour
        return pd.DataFrame({"age": age, "mm": l_inf - (l_inf - fry) * 0.77**age, "l_inf": l_inf, "tag": ""})

    def survey(date: str) -> None:
        nonlocal tags
        chance = expit(logit(reach.capture * expit((fish["mm"] - 30) / 25)) + rng.normal(0, 0.15))
        number, length = rng.geometric(chance), fish["mm"].round()
        new = (number <= passes) & (fish["tag"] == "") & (length >= TAGGED_FROM_MM)
        fish.loc[new, "tag"], tags = [f"{name}-{tags + n}" for n in range(new.sum())], tags + new.sum()
        rows = {"site": name, "date": date, "pass": number, "length_mm": length, "tag": fish["tag"], "age": fish["age"]}
        caught.append(pd.DataFrame(rows)[number <= passes])

    for year in range(YEARS[0] - BURN_IN, YEARS[-1] + 1):
        if year == YEARS[0] - BURN_IN:
            fish = hatched(rng.choice(_AGE, 250, p=structure / structure.sum()))
        elif year == YEARS[0] - 1:
            # The study begins with a usual number of fish, wherever the years before have taken it.
            fish = fish.sample(round(200 / growth**5), replace=True, random_state=rng, ignore_index=True)
        before, (survival, arriving, fry) = np.bincount(fish["age"], minlength=len(_AGE)), reach.year(rng)
        weather = rng.lognormal(0, 0.1)
        for date, time, share in (("06-10", _EARLY_TIME, _EARLY_GROWTH), ("09-20", 1 - _EARLY_TIME, 1 - _EARLY_GROWTH)):
            is_june = date == "06-10"
            age = fish["age"].to_numpy() - (not is_june)
            fish = fish[rng.random(len(fish)) < survival[age] ** time]
            residents = np.bincount(fish["age"] - (not is_june), minlength=len(_AGE))
            new = hatched(np.repeat(_AGE, rng.poisson(residents * ((1 + arriving) ** time - 1))))
            new["mm"] += (new["l_inf"] - new["mm"]) * 0.23 * _EARLY_GROWTH * (not is_june)
            fish = pd.concat([fish, new.assign(age=new["age"] + (not is_june))], ignore_index=True)
            gain = (1 - 0.77**share) * (fish["l_inf"] - fish["mm"]) * weather * rng.lognormal(0, 0.2, len(fish))
            fish = fish.assign(age=fish["age"] + is_june, mm=fish["mm"] + gain)
            if not is_june:
                recruits = hatched(np.zeros(rng.poisson(fry @ before), int))
                fish = pd.concat([fish, recruits.assign(mm=recruits["mm"] * weather**0.5)], ignore_index=True)
            if year in YEARS:
                survey(f"{year}-{date}")
        if year in YEARS:
            truth += _yearly(year, fish["age"], before, survival, arriving)
    return pd.concat(caught), [row | {"site": name} for row in truth]


def _yearly(year: int, age: pd.Series, before: np.ndarray, survival: np.ndarray, arriving: np.ndarray) -> list[dict]:
    rows = [("total_abundance", np.nan, len(age)), *(("abundance", own, (age == own).sum()) for own in range(3))]
    if year > YEARS[0]:
        rows += [("survival", own, survival[own]) for own in (1, 2, 3)]
        rows += [("immigration", own, arriving[own] / (1 + arriving[own])) for own in (1, 2, 3)]
        adults = {"adults": 1, "adult_survivors": survival, "adult_arrivals": survival * arriving}
        rows += [(name, np.nan, (before * rate)[2:].sum()) for name, rate in adults.items()]
    return [{"quantity": name, "year": year, "age": own, "truth": value} for name, own, value in rows]


def stream(seed: int, sites: int = 2, passes: int = 2) -> tuple[dict[str, pd.DataFrame], pd.DataFrame]:
    """A crew's tables, with true ages, and the truth under the names of estimates.csv."""
    rng, fish, rows = np.random.default_rng(seed), [], []
    for number in range(sites):
        caught, truth = _site(f"S{number + 1}", _reach(rng, np.random.default_rng([seed, 1])), passes, rng)
        fish, rows = [*fish, caught], rows + truth
    fish, truth = pd.concat(fish, ignore_index=True), pd.DataFrame(rows)
    adults, lived, came = (truth.loc[truth["quantity"] == name, "truth"].sum() for name in _ADULTS)
    whole = {"adult_survival": lived / adults, "adult_immigration": came / (lived + came)}
    truth = pd.concat(
        [truth[~truth["quantity"].isin(_ADULTS)], pd.DataFrame({"quantity": list(whole), "truth": whole.values()})]
    )
    surveys = fish[["site", "date"]].drop_duplicates().assign(passes=passes, area_m2=AREA_M2)
    return {"fish": fish, "surveys": surveys}, truth


_ADULTS = ("adults", "adult_survivors", "adult_arrivals")
