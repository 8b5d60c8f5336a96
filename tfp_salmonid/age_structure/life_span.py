"""Whether fish stay long enough for the default structure, judged from the lengths before a fit and after one."""

from __future__ import annotations

import numpy as np

from tfp_salmonid.age_structure.data import STRUCTURE, AgeDesign
from tfp_salmonid.age_structure.reading import DECLINES, missed_fry, rough_reading
from tfp_salmonid.config import Config
from tfp_salmonid.core.design import Revision

# Reports know a run that was cut to two ages by these words.
NO_AGE_2 = "These lengths cannot show fish of age 2"
_TWO_GROUPS = (
    "So there are only two groups here, age 0 and age 1 and older, as with options.smolt_age = 2. Older fish that stay "
    "count with the yearlings, which raises their mean length and survival. To keep older ages, give some known ages "
    "or options.ages."
)
# The most that fish of 2 and older are of the catch, and of the catch without fry. Three short-lived populations
# gave up to 0.08 and 0.20, and seven others at least 0.19 and 0.33.
_OF_ALL, _OF_YEARLINGS_AND_OLDER = 0.12, 0.26
# The default prior ties each age's survival closely to the next's, and so rules out a sudden end to life.
_WIDE_SURVIVAL = "lognormal(0.2, 2)"
# With fewer older fish than this in a survey, each of many sites can be read in several ways, and HMC cannot finish.
_FEWEST_OLDER, _MANY_SITES = 5, 8
# Five prior sds out: growth at age 2 is then a quarter of what the growth law expects.
_MOST_SLOWING = 1.4
# From about a third it deserves a warning, though fish that mature at age 2 might truly slow so much.
_DOUBTFUL_SLOWING = 1.0


def before_fit(design: AgeDesign, config: Config) -> Revision | None:
    return missed_fry(design) or (_from_lengths(design, config) if design.has_only_yearly_lengths else None)


def _from_lengths(design: AgeDesign, config: Config) -> Revision | None:
    if not design.options.has_old_ages:
        return None
    catch = design.catch[design.is_last].sum(axis=(1, 2))
    # This reading has the fewest old fish.
    fry, yearlings, *rest = catch @ rough_reading(design, DECLINES[0], design.misses_fry).shares
    if not (older := sum(rest)) < min(_OF_ALL * catch.sum(), _OF_YEARLINGS_AND_OLDER * (yearlings + older)):
        return None
    share = f"{older / (fry + yearlings + older):.0%}"
    if _is_free(design, config) and len(design.sites) >= _MANY_SITES and older < _FEWEST_OLDER * np.sum(catch > 0):
        reason = f"only about {share} of the fish are longer than yearlings, or under {_FEWEST_OLDER} in a survey"
        return Revision(f"{NO_AGE_2}: {reason}. {_TWO_GROUPS}", {"smolt_age": 2})
    if design.options.flat_priors or "typical_survival" in config.priors:
        return None
    reason = (
        f"Only about {share} of the fish seem older than yearlings. So typical_survival has the wider prior "
        f"{_WIDE_SURVIVAL}, which lets survival fall sharply with age."
    )
    return Revision(reason, priors={"typical_survival": _WIDE_SURVIVAL}, is_warning=False)


def from_fit(design: AgeDesign, config: Config, slowing_at_2: np.ndarray) -> Revision | None:
    if not (_is_free(design, config) and np.median(slowing_at_2) > _MOST_SLOWING):
        return None
    return Revision(f"{NO_AGE_2}: a first fit made them hardly longer than yearlings. {_TWO_GROUPS}", {"smolt_age": 2})


def _is_free(design: AgeDesign, config: Config) -> bool:
    """Whether the user has left the number of ages to the data."""
    return not (STRUCTURE & config.options.keys() or design.options.smolt_age or design.aged.any())


def halted_growth(slowing_at_2: np.ndarray) -> list[str]:
    text = (
        "Fish of age 2 come out hardly longer than yearlings, so the model may be splitting one mode between two ages. "
        "Numbers and survival from age 1 are then in doubt. If older fish leave, set options.smolt_age."
    )
    return [text] if np.median(slowing_at_2) > _DOUBTFUL_SLOWING else []
