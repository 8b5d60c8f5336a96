"""The integrated model's own arrays: seasons, eggs and tags."""

import numpy as np
import pandas as pd
from scipy.special import expit

from tfp_salmonid.age_structure.options import USUAL_CAPTURE
from tfp_salmonid.age_structure.thermal import DAYS
from tfp_salmonid.backend import tf
from tfp_salmonid.components.growth import EMERGENCE_SCALE_DAYS
from tfp_salmonid.models.integrated import life_cycle
from tfp_salmonid.models.integrated.data import IntegratedDesign
from tfp_salmonid.models.integrated.options import FOLLOWED_AGES
from tfp_salmonid.models.integrated.tags.recaptures import UNMEASURED

# The least share of the best growth that a day may give, and of the fry that may be out, when a year is divided.
_LEAST_GROWTH, _LEAST_EMERGED = 0.05, 0.02
# A known age rules out the others however badly it suits the length.
_RULED_OUT = -1e4
_LOSS_STEPS_A_YEAR = 8


def own_arrays(design: IntegratedDesign, first_tagged_age: int) -> dict[str, np.ndarray]:
    is_tagged = {"is_tagged_age": tagged_ages(design, first_tagged_age)}
    weights = {"source_weight": np.ones(len(design.model.sources))}
    return season_arrays(design) | weights | (_tag_arrays(design) | is_tagged if design.has_tags else {})


def tagged_ages(design: IntegratedDesign, first: int) -> np.ndarray:
    return (np.arange(design.options.components) >= first) * 1.0


def season_arrays(design: IntegratedDesign) -> dict[str, np.ndarray]:
    seasons, options, surveyed = design.seasons, design.options, design.survey_at() >= 0
    emerged = expit((DAYS - options.emergence_day) / EMERGENCE_SCALE_DAYS).clip(_LEAST_EMERGED)
    daily, day = design.suitability + _LEAST_GROWTH, seasons.day.clip(1, len(DAYS)) - 1
    clock, as_fry = (np.take_along_axis(np.cumsum(rate, -1), day, -1) for rate in (daily, daily * emerged))
    since_last = np.roll(daily.sum(axis=-1) - clock[..., -1], 1, axis=1)[..., None]
    older, fry = np.diff(clock, prepend=-since_last), np.diff(as_fry, prepend=0)
    reported = seasons.count - 1 - surveyed[..., ::-1].argmax(axis=-1)
    return {
        "cell": design.site_of * seasons.day[0].size + design.occasion_of,
        "intervals": seasons.intervals,
        "growth_time": np.stack([fry, older, older], -1).clip(_LEAST_GROWTH * _LEAST_EMERGED),
        "log_emerged": np.log(emerged[day[..., :-1]]),
        "is_marking": (design.marks.made[design.survey_at()] & surveyed if design.marks else surveyed & False) * 1.0,
        "reported_season": np.eye(seasons.count)[reported],
        # Whether all of the step to a year's last season lies before the site's first survey.
        "is_before_surveys": (surveyed.sum(axis=-1).cumsum(axis=1) == surveyed[..., -1]) * 1.0,
        "follows_eggs": (np.array(design.years) > design.first_survey_year) * 1.0,
        "shows_availability": design.shows_availability * 1.0,
        "usual_eggs": _usual_eggs(design),
    }


def _usual_eggs(design: IntegratedDesign) -> np.ndarray:
    """By site, roughly, from the catch. It only centres the curve of recruitment."""
    surveys, centres = design.surveys, tf.constant(design.classes.centres)
    eggs = np.exp(
        life_cycle.log_eggs(design.options, tf.math.log(centres), 0 * centres, design.options.maturity_length_mm)
    )
    seen = design.area * surveys["proportion_sampled"] * (1 - (1 - USUAL_CAPTURE) ** surveys["passes"])
    laid = (design.catch[..., :-1].sum(axis=1) @ eggs + design.options.eggs_at_200_mm / 10) / seen
    return laid[design.is_last].groupby(design.site_of[design.is_last]).mean().to_numpy()


def _tag_arrays(design: IntegratedDesign) -> dict[str, np.ndarray]:
    """By site and occasion, and then for each fish."""
    sampled = np.zeros((len(design.sites), design.seasons.day[0].size))
    made, surveys = np.zeros((*sampled.shape, design.catch.shape[1])), (design.site_of, design.occasion_of)
    made[surveys] = np.arange(made.shape[-1]) < design.surveys[["passes"]].to_numpy()
    sampled[surveys] = design.surveys["proportion_sampled"] * design.tags_were_read
    arrays = {"passes_by_occasion": made, "sampled_by_occasion": sampled}
    arrays["time_by_occasion"] = design.seasons.years.reshape(sampled.shape)
    if design.effort is not None:
        arrays["effort_by_occasion"] = np.ones_like(made)
        arrays["effort_by_occasion"][surveys] = design.effort
    rows, fish = design.histories, design.releases
    if rows.empty:
        return arrays | {"least_tagged": np.asarray(0.0)}
    again, seen = rows[rows.duplicated("fish")], np.zeros((len(fish), sampled.shape[1]))
    seen[again["fish"], again["t"]] = again["length_mm"].fillna(UNMEASURED)
    arrays |= {
        "recaptures": seen,
        "least_tagged": np.asarray(fish["length_mm"].quantile(0.01)),
        "release_site": fish["s"].to_numpy(),
        "release_occasion": fish["t"].to_numpy(),
        "release_horizon": fish["horizon"].to_numpy(),
        "release_log_length": np.log(fish["length_mm"].to_numpy()),
        "release_age": _log_age_readings(design, fish["age"]),
    }
    return arrays | packed(design, arrays["time_by_occasion"]) | _lost_tags(design, arrays["time_by_occasion"])


def _log_age_readings(design: IntegratedDesign, age: pd.Series) -> np.ndarray:
    """[fish, true age]: the log probability of the age that was read, or 0 if none was."""
    chance = np.vstack([design.options.misreading().T, np.ones(design.options.components)])
    chance = chance[age.fillna(-1).to_numpy(int)]
    return np.where(chance > 0, np.log(chance.clip(1e-300)), _RULED_OUT)


def history_of(design: IntegratedDesign) -> np.ndarray:
    """Each fish's history. Fish that are alike and were never seen again share one."""
    fish = design.releases
    own = fish.index.to_series().where(design.histories.groupby("fish").size() > 1, -1)
    keys = [fish["survey"], own, fish["length_mm"], fish["age"].fillna(-1), fish["dead"]]
    return fish.groupby(keys).ngroup().to_numpy()


def packed(design: IntegratedDesign, time: np.ndarray) -> dict[str, np.ndarray]:
    """For `kernels.by_age`. A `start` is a kind of release, and a `step` a kind of recapture."""
    history, ages, seasons = history_of(design), design.options.components + FOLLOWED_AGES, design.seasons.count
    _, chosen, count = np.unique(history, return_index=True, return_counts=True)
    rows, fish = design.histories, design.releases.iloc[chosen]
    years = (rows["t"] // seasons - rows.groupby("fish")["t"].transform("first") // seasons).clip(upper=ages - 1)
    now = pd.DataFrame(
        {"row": (rows["s"] * time.shape[1] + rows["t"]) * ages + years, "time": time[rows["s"], rows["t"]]}
    )
    now["log_length"], is_last = np.log(rows["length_mm"]), ~rows.duplicated("fish", keep="last")
    # A length follows the last one that was measured.
    before = now.dropna().reindex(now.index).ffill().shift()
    again, is_measured = rows.duplicated("fish"), now["log_length"].notna()
    steps = {
        "step_from": before["row"].fillna(0).astype(int),
        "step_to": now["row"],
        "step_years": (now["time"] - before["time"]).abs(),
        "step_is_measured": is_measured * 1.0,
        "step_is_last": is_last * 1.0,
        "step_lives": ~rows["dead"] * 1.0,
    }
    first = rows.index[~again][chosen]
    starts = {"start_row": now["row"][first], "start_is_recaptured": ~is_last[first] * 1.0}
    survey = design.releases["survey"].to_numpy()[rows["fish"]]
    lengths, measured = (
        np.bincount(survey[again], own[again], len(design.surveys))
        for own in (now["log_length"].fillna(0), is_measured)
    )
    return {
        **_distinct(pd.DataFrame(starts), "history_start"),
        **_distinct(pd.DataFrame(steps)[again], "recapture_step"),
        "history_survey": fish["survey"].to_numpy(),
        "history_log_length": np.log(fish["length_mm"].to_numpy()),
        "history_age": _log_age_readings(design, fish["age"]),
        # A fish that died as it was tagged has no history.
        "history_count": count * (fish["horizon"] > fish["t"]).to_numpy(float),
        "recapture_history": history[rows["fish"][again]],
        "recapture_from": before["log_length"][again].to_numpy(),
        "recapture_to": now["log_length"][again].fillna(np.log(100)).to_numpy(),
        "recaptured_log_lengths": lengths,
        "recaptured_log_ratios": lengths - np.log(100) * measured,
    }


def _distinct(rows: pd.DataFrame, name: str) -> dict[str, np.ndarray]:
    """The columns of the distinct rows, and under `name` each row's position among them."""
    kind = rows.groupby(list(rows), sort=False).ngroup().to_numpy()
    return {str(key): column.to_numpy() for key, column in rows.drop_duplicates().items()} | {name: kind}


def _lost_tags(design: IntegratedDesign, time: np.ndarray) -> dict[str, np.ndarray]:
    """By survey, the fish that a second mark shows to have lost their tags, and those that kept them, by time."""
    fish, rows = design.tables.fish, design.histories
    if "tag_lost" not in fish:
        return {}
    lost, when = fish[fish["tag_lost"]], pd.Series(time[rows["s"], rows["t"]]).groupby(rows["fish"])
    # A fish that gets a new tag is counted once. One that does not is counted whenever it is caught.
    is_tagged_again = not len(lost) or (lost["tag"] != "").mean() > 0.5
    years = (when.diff() if is_tagged_again else when.diff().groupby(rows["fish"]).cumsum()).dropna()
    step = pd.factorize((years * _LOSS_STEPS_A_YEAR).round())[0]
    kept = np.zeros((len(design.surveys), step.max() + 1))
    np.add.at(kept, (rows["survey"][years.index], step), 1)
    counts = np.bincount(lost["survey"], lost["count"], len(kept)) * kept.any(axis=1)
    return {"lost_tags": counts * 1.0, "tags_kept": kept, "years_tagged": years.groupby(step).mean().to_numpy()}
