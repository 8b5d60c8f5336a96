"""What the integrated model estimates beyond the cohort model's quantities, with its labels."""

from dataclasses import replace

import numpy as np

from tfp_salmonid.backend import tf
from tfp_salmonid.core.quantities import Quantity, Values, join_remarks, variable_labels
from tfp_salmonid.models.integrated import life_cycle
from tfp_salmonid.models.integrated.data import IntegratedDesign
from tfp_salmonid.models.integrated.demography import Lives, study_steps

ASSUMED = "rests on assumed maturity and fecundity"
UNTAGGED = "apparent: this age has no tags"
UNSEEN_FRY = "includes fry that were present but too small to be seen"
OR_UNSEEN_FRY = "cannot be told from fry that were too small to be seen, so its interval reaches to none"
_ADULT = 2


def derived(
    design: IntegratedDesign, state: Values, present: np.ndarray, is_tagged: np.ndarray, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    options, lives, first = design.options, Lives(design, state), design.years.index(design.first_survey_year)
    density, length = np.exp(state["reported_log_density"]), np.exp(state["reported_log_length"])
    weight = lives.weight * (length / lives.length) ** design.weight_b
    yearly = {"biomass": (density * weight).sum(axis=-1), "production": lives.production()}
    found = lives.growth(rng)
    if options.has_spawners:
        mature = np.exp(
            life_cycle.log_mature(options, tf.constant(lives.length), tf.constant(lives.cv), lives.maturity)
        )
        yearly["spawner_density"] = (lives.density * mature)[..., 1:].sum(axis=-1)
        yearly["egg_density"] = (lives.density * lives.eggs).sum(axis=-1)
    if design.has_tags:
        ages, staying = slice(options.survival_ages), np.where(is_tagged, lives.staying, lives.apparent)
        yearly |= {"survival": staying[..., ages], "apparent_survival": lives.apparent[..., ages]}
        yearly["immigration"] = 1 - (lives.staying / lives.apparent)[..., ages]
        # Yearlings that the tags leave unexplained moved in, or were here as fry too small to see. No data say which.
        yearly["immigration"][..., 0] *= rng.beta(0.5, 0.5, (*density.shape[:2], 1))
        area = np.bincount(design.site_of, design.area) / np.bincount(design.site_of)
        adults, survivors, all_after = (
            (lives.at_start(lives.density) * rate)[..., _ADULT:].sum(axis=-1) @ area
            for rate in (1, lives.mean(lives.staying), lives.mean(lives.apparent))
        )
        found |= {"adult_survival": survivors / adults, "adult_immigration": 1 - survivors / all_after}
        if options.has_spawners:
            # What seem to be young immigrants may have hatched here.
            residents = np.concatenate([lives.apparent[..., :1], staying[..., 1:]], -1)
            ratio = lives.leslie(residents).growth() / lives.leslie().growth()
            found["growth_without_immigrants"] = found["population_growth"] * ratio
        if "availability" in design.rates:
            found["availability"] = state["availability"]
    if design.seasons.count > 1:
        survival = np.where(_known_intervals(design, is_tagged), state["survey_survival"], np.nan)
        found["survey_abundance"] = options.by_group(present)
        found |= {"survey_mean_length": state["survey_length"], "seasonal_survival": survival}
    return found | {name: cells[:, :, first:] for name, cells in yearly.items()}


def survey_labels(design: IntegratedDesign) -> list[str]:
    return (design.surveys["site"] + " " + design.surveys["date"].dt.strftime("%Y-%m-%d")).tolist()


def labels(design: IntegratedDesign, shared: dict[str, Quantity], is_tagged: np.ndarray) -> dict[str, Quantity]:
    """`shared` are the labels of the cohort model's quantities, and of the variables."""
    options, total, survival = design.options, shared["total_density"], shared["survival"]
    per = "/m2" if design.has_area else " per site"
    has_one_year = design.surveyed.sum(axis=1) == 1
    doubts = join_remarks(
        np.where(has_one_year, "surveyed in one year only", ""), np.where(design.is_absent, "no fish", "")
    )
    doubts = join_remarks(doubts, "" if options.has_spawners else "the trend of the young; spawners are not seen")
    by_site = Quantity({"site": design.sites}, ("site",), "a year", remark=doubts)
    own = {
        "population_growth": by_site,
        "realised_growth": by_site,
        "biomass": replace(total, unit=f"g{per}"),
        "production": replace(total, unit=f"g{per} a year", reported=np.asarray(survival.reported)[..., 0]),
    }
    if options.has_spawners:
        assumed = replace(total, remark=join_remarks(total.remark, ASSUMED))
        own |= {"spawner_density": assumed, "egg_density": replace(assumed, unit=f"eggs{per}")}
    dims = {"year": "model_year", "age": "age_at_start", "season": "model_season"}
    added = [rate for name, rate in design.rates.items() if name == "immigration" or "season" in rate.grid.dims]
    for rate in added:
        renamed = dims | {"season": "early_season"} if rate.name == "early_fry" else dims
        shared = shared | variable_labels((), [rate], design.units(), renamed)
    surveys = design.surveys[["site"]].assign(date=design.surveys["date"].dt.strftime("%Y-%m-%d"))
    by_survey = Quantity({"survey": survey_labels(design)}, ("survey",), rows=surveys)
    if design.has_tags:
        tagged = is_tagged[: options.survival_ages]
        untagged = np.where(tagged, "", UNTAGGED)
        own |= {
            "adult_survival": Quantity({}, ()),
            "adult_immigration": Quantity({}, (), "share of the fish present"),
            "apparent_survival": survival,
            "immigration": replace(survival, unit="share of the fish present", reported=survival.reported & tagged),
        }
        for labelled, name, text in (own, "immigration", OR_UNSEEN_FRY), (shared, "typical_immigration", UNSEEN_FRY):
            remark = join_remarks(labelled[name].remark, np.where(np.arange(len(tagged)) == 0, text, ""))
            labelled[name] = replace(labelled[name], remark=remark)
        for name in ("survival", "typical_survival"):
            shared[name] = replace(shared[name], remark=join_remarks(shared[name].remark, untagged))
        for name in (name for name in shared if "immigration" in name and shared[name].dims == ("age_at_start",)):
            shared[name] = replace(shared[name], reported=tagged)
        if options.has_spawners:
            own["growth_without_immigrants"] = replace(by_site, remark=join_remarks(doubts, ASSUMED))
        if "availability" in design.rates:
            own["availability"] = replace(by_survey, reported=design.shows_availability[design.site_of])
        shared["emergence_day"] = replace(shared["emergence_day"], remark="rests on its prior")
    if design.seasons.count > 1:
        own |= _seasonal_labels(design, by_survey, is_tagged)
    return own | shared


def _known_intervals(design: IntegratedDesign, is_tagged: np.ndarray) -> np.ndarray:
    """By [survey, age]. An interval's survival is a part of the year's, which is that of the age before."""
    age, is_within = np.arange(design.options.groups), study_steps(design)[design.site_of, design.year_of] > 0
    return (age > 0) & (is_tagged[age - 1] | (not design.has_tags)) & is_within[:, None]


def _seasonal_labels(design: IntegratedDesign, by_survey: Quantity, is_tagged: np.ndarray) -> dict[str, Quantity]:
    options, age = design.options, np.arange(design.options.groups)
    assert by_survey.rows is not None
    older = np.where(options.is_open_ended & (age == age[-1]), "this age and older", "")
    early = (design.seasons.of < design.seasons.count - 1)[:, None] & (age == 0)
    remark = join_remarks(older, np.where(early, "only the fry that can be caught so early", ""))
    by_age = Quantity(
        by_survey.keys | {"age": age.tolist()},
        ("survey", "age"),
        "fish",
        remark=remark,
        rows=by_survey.rows.assign(season=design.seasons.of + 1),
    )
    since = np.array("since the season before" + ("; apparent" if not design.has_tags else ""))
    return {
        "survey_abundance": by_age,
        "survey_mean_length": replace(by_age, unit="mm"),
        "seasonal_survival": replace(
            by_age, unit="", reported=_known_intervals(design, is_tagged), remark=join_remarks(older, since)
        ),
    }
