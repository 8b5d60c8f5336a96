"""Which ages the data can tell from their neighbours, and what to say of those that they cannot."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from tfp_salmonid.age_structure.data import AgeDesign
from tfp_salmonid.errors import listing

UNRESOLVED, WITHOUT_FRY = "unresolved", "without the fry that were too small to catch"
# Length must give this share of an age's fish their right age.
_ASSIGNED = 0.7
# From age 2 the model's own estimate of that share is too hopeful, so the modes must also lie this many sds apart.
_SEPARATION = 2.5
# With this many aged fish of an age or older, overlap no longer matters. The advice asks for more, to be safe.
_AGED, _AGED_ADVISED = 5, 10
# Either way, the posterior sd of a survey's mean length must be under this share of a year's growth.
_DOUBT = 1 / 3
_FEWEST_FISH = 5
# A year class that typically multiplies by more than this needs explaining.
_MOST_SURVIVAL = 1.5
# Fry are suspect this far along the way from other sites' fry to their yearlings. Among 79 real sites, none passed 0.5.
_SHIFTED = 0.7
_BY_AGE = ("mean_length", "density", "abundance", "survival")
_BY_AGE_ALONE = ("typical_survival", "survival_sd", "survival_sd_site", "survival_sd_site_year")


def age_resolution(
    design: AgeDesign, fitted: pd.DataFrame, length: np.ndarray, cv: np.ndarray, followed: np.ndarray | int = 0
) -> pd.DataFrame:
    """A row for each age in the whole study, with no site, and then at each site.

    `length` and `cv` are draws by [draw, survey, component], and `fitted` is the table of fitted catches.
    `followed` counts, by component, the fish whose ages are known because they were tagged when young.
    """
    options, mean = design.options, length.mean(axis=0)
    ages = np.arange(options.ages)
    catch = fitted.filter(like="expected_age_").to_numpy().reshape(len(mean), -1, options.groups)
    rightly_aged = (catch**2 / catch.sum(axis=-1, keepdims=True).clip(1e-300)).sum(axis=1)
    gap, sd = np.diff(mean), mean * cv.mean(axis=0)
    to_younger, apart = (ages - 1).clip(0), 2 * gap / (sd[:, 1:] + sd[:, :-1])
    separation = np.minimum(apart[:, to_younger], apart[:, ages.clip(max=gap.shape[1] - 1)])
    doubt = length.std(axis=0)[:, ages] / gap[:, to_younger]
    aged = design.aged.sum(axis=(0, 1)) + followed
    is_anchored = (aged[::-1].cumsum()[::-1] >= _AGED)[ages] & (aged[: ages[-1] + 2].clip(max=1).sum() > 1)

    def judged(site: str | None, own: np.ndarray) -> pd.DataFrame:
        fish = catch[own].sum(axis=(0, 1))[ages]
        table = pd.DataFrame({"site": site, "age": ages, "fish": fish, "aged": design.aged[own].sum(axis=(0, 1))[ages]})
        table["share_assigned"] = rightly_aged[own].sum(axis=0)[ages] / fish.clip(1e-300)
        table["separation"], table["doubt"] = np.median(separation[own], axis=0), np.median(doubt[own], axis=0)
        by_length = (table["share_assigned"] >= _ASSIGNED) & ((ages < 2) | (table["separation"] >= _SEPARATION))
        is_seen = (fish >= _FEWEST_FISH) | (site is not None)
        table["resolved"] = (by_length | is_anchored) & (table["doubt"] < _DOUBT) & is_seen
        table = table[int(design.misses_fry[design.site_of, design.year_of][own].all()) :]
        # An age is known only by counting from the youngest.
        return table.assign(resolved=table["resolved"].cummin())

    whole = judged(None, np.ones(len(mean), bool))
    sites = [judged(site, design.site_of == number) for number, site in enumerate(design.sites)]
    sites = [table.assign(resolved=table["resolved"] & whole["resolved"][table.index]) for table in sites]
    return pd.concat([whole.assign(**_advice(design, whole, catch.sum(axis=0))), *sites], ignore_index=True)


def _advice(design: AgeDesign, whole: pd.DataFrame, catch: np.ndarray) -> dict[str, float]:
    """How many more fish to age, among those over some length, to have enough of the oldest age that is common."""
    older = catch.sum(axis=0)[::-1].cumsum()[::-1]
    wanted = [age for age in whole.loc[~whole["resolved"], "age"] if older[age] >= 3 * _AGED_ADVISED]
    if not wanted:
        return {"fish_to_age": np.nan, "from_length_mm": np.nan}
    # All but the shortest twentieth of the youngest unresolved age.
    first = int(np.searchsorted(catch[:, wanted[0]].cumsum(), 0.05 * catch[:, wanted[0]].sum()))
    share = catch[first:, wanted[-1] :].sum() / catch[first:].sum()
    return {"fish_to_age": 10 * math.ceil(_AGED_ADVISED / share / 10), "from_length_mm": design.classes.lower[first]}


def first_unresolved(resolution: pd.DataFrame) -> dict[str | None, int]:
    """By site, and under None for the whole study. Those whose every age is resolved are left out."""
    poor = resolution[~resolution["resolved"].astype(bool)]
    return {None if pd.isna(site) else str(site): int(age) for site, age in poor[["site", "age"]].to_numpy()[::-1]}


def remarks(design: AgeDesign, resolution: pd.DataFrame, further: Sequence[str] = ()) -> pd.DataFrame:
    """What to add to the remarks of estimates.csv, by quantity, site and age. The plus group follows the oldest age."""
    rows = []
    for site, first in first_unresolved(resolution).items():
        for quantity in (*_BY_AGE, *further) if site else _BY_AGE_ALONE:
            rows += [(quantity, site, age, UNRESOLVED) for age in range(first, design.options.groups)]
            if first and "survival" in quantity:
                rows.append((quantity, site, first - 1, "the next age is uncertain"))
    return pd.DataFrame(rows, columns=["quantity", "site", "age", "remark"])


def warnings(resolution: pd.DataFrame, typical_survival: np.ndarray) -> list[str]:
    """Older ages seldom resolve, and the report says so among its answers. These are the cases that need more care."""
    whole, first = resolution[resolution["site"].isna()].set_index("age"), first_unresolved(resolution)
    survival, found = np.median(typical_survival, axis=(0, 1)), []
    age = int(pd.Series(survival).reindex(whole.index).fillna(0).idxmax())
    survival = np.append(survival, 0)
    grows = f"a year class typically multiplies by {survival[age]:.1f} in the year after age {age}"
    if (
        survival[age] > _MOST_SURVIVAL
        and whole.loc[age, "share_assigned"] < _ASSIGNED
        and first.get(None, 99) <= age < 2
    ):
        found.append(
            f"Ages are probably misread: age {age} has no mode of its own in the lengths, and {grows}. Look at the "
            "histograms. Set options.species or options.emergence_day, or give some known ages."
        )
    elif survival[age] > _MOST_SURVIVAL and first.get(None, 99) > age:
        found.append(
            f"Age {age} stands out clearly, but {grows}. Fish move in, or the younger ones are harder to catch than "
            "the passes show, so that figure is not a survival."
        )
    if (youngest := first.get(None, 99)) < 2 and not found:
        found.append(
            f"Even age {youngest} is unresolved: its lengths overlap its neighbours', or it has too few fish. Use the "
            "totals, and not the estimates by age, or give some known ages."
        )
    inhabited = set(resolution.loc[(resolution["age"] == 1) & (resolution["fish"] >= _FEWEST_FISH), "site"].dropna())
    if youngest >= 2 and (sites := sorted(site for site in inhabited if first.get(site, 99) < 2)):
        found.append(f"At {listing(sites, 5)}, age 1 is unresolved too. Its rows in estimates.csv say so.")
    return found


def shifted_sites(length: np.ndarray, sites: Sequence[str]) -> list[str]:
    """`length` is by [site, age]. Where fry are scarce, a site's yearlings can pass for them, and so on up the ages."""
    if len(sites) < 2:
        return []
    fry, yearling = np.log(length[:, :2]).T
    others = np.array([np.median(np.delete([fry, yearling], site, 1), axis=1) for site in range(len(sites))])
    is_long = fry - others[:, 0] > _SHIFTED * (others[:, 1] - others[:, 0])
    named = (f"{site} ({mm:.0f} mm)" for site, mm in zip(np.array(sites)[is_long], length[is_long, 0], strict=True))
    text = (
        f"The fish taken for fry at {listing(named, 5)} are about as long as yearlings elsewhere. Unless they grow "
        "faster or were fished later, every age there is read one too young. Look at the histograms, and give a few "
        "known ages from there."
    )
    return [text] if is_long.any() else []
