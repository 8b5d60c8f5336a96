"""Each source of data against what the whole fit expects of it. Where they conflict, the weaker fails its check."""

from collections.abc import Iterator
from typing import cast

import numpy as np
import pandas as pd
from scipy.special import softmax

from tfp_salmonid.age_structure.findings.counts import catch_expectations
from tfp_salmonid.backend import as_tensors
from tfp_salmonid.core.analysis import next_seed
from tfp_salmonid.core.quantities import Values
from tfp_salmonid.errors import listing
from tfp_salmonid.inference.density.target import Target
from tfp_salmonid.models.integrated.arrays import history_of
from tfp_salmonid.models.integrated.data import IntegratedDesign
from tfp_salmonid.models.integrated.inputs import IntegratedInputs
from tfp_salmonid.models.integrated.model import Integrated
from tfp_salmonid.models.integrated.quantities import survey_labels
from tfp_salmonid.models.integrated.tags import by_capture

_REPLICATES, _MOST_VALUES, _DRAWS_FOR_AGES = 60, 8_000_000, 8
# A conflict is this many sds, and also large enough to matter: a share of the expected value.
_SDS, _MATTERS = 3.5, 0.1
_FEWEST, _YEARS_APART, _SURE = 20, 4, 0.9
# Below this, the fish that depletion never sees deserve a warning.
_LOW_AVAILABILITY = 0.85
RECAPTURES, GROWTH, AGES = "tag recaptures", "growth of tagged fish", "known ages"
IN_SURVEYS = "recaptures by survey"
_CONFLICTS = {
    IN_SURVEYS: (
        "Some surveys have far too few recaptures for their catch",
        "Tags may not have been read then, or were written in another form. The fit takes it that many fish were "
        "missed, so those surveys' numbers may be much too high. If so, empty those surveys' tags.",
    ),
    RECAPTURES: (
        "The tags and the catches conflict",
        "Tags may be shed (set priors.tag_loss), some tagged fish may be only passing through, or fish may learn to "
        "avoid capture. Survival and immigration are in doubt.",
    ),
    GROWTH: (
        "The growth of tagged fish and the length frequencies conflict",
        "Tagging may slow growth, or the larger or smaller fish of an age may leave. Lengths at age are in doubt.",
    ),
    AGES: (
        "The known ages conflict with the lengths and any tags",
        "Scales may be misread (set options.ageing_error). Results by age are in doubt.",
    ),
}


def tag_ages(design: IntegratedDesign, joint: Integrated, values: Values, data: IntegratedInputs) -> np.ndarray:
    """[capture, component]: the probability of each age, given the fish's whole history."""
    some = {name: draws[:: max(len(draws) // _DRAWS_FOR_AGES, 1)] for name, draws in values.items()}
    weight, log_prob = by_capture.by_age(joint.predictors(as_tensors(some), data).tags, data, joint.seasons)
    rows, ages = design.histories, design.options.components
    first = softmax(weight + log_prob, -1).mean(axis=1)[history_of(design)[rows["fish"]]]
    years = (rows["t"] // joint.seasons).groupby(rows["fish"]).transform(lambda year: year - year.iloc[0]).to_numpy()
    now = np.zeros_like(first)
    np.add.at(now, (np.arange(len(rows))[:, None], (np.arange(ages) + years[:, None]).clip(max=ages - 1)), first)
    return now


def followed(design: IntegratedDesign, ages: np.ndarray) -> np.ndarray:
    """By age, the fish that were tagged at 0 or 1, when length gives their age, and were caught again later."""
    rows = design.histories.assign(age=ages.argmax(axis=1), is_sure=ages.max(axis=1) > _SURE)
    first = rows.groupby("fish")["age"].transform("first")
    known = rows[rows["is_sure"] & (first <= 1) & (rows["age"] > first)].drop_duplicates(["fish", "age"])
    return np.bincount(known["age"], minlength=ages.shape[1])


def drawn_histories(
    design: IntegratedDesign, joint: Integrated, values: Values, data: IntegratedInputs, rng: np.random.Generator
) -> Iterator:
    """A few draws at a time, of [draw, fish, occasion]."""
    count, step = len(next(iter(values.values()))), max(_MOST_VALUES // data["recaptures"].shape.num_elements(), 1)
    for first in range(0, count, step):
        some = as_tensors({name: draws[first : first + step] for name, draws in values.items()})
        node = joint.observations(joint.predictors(some, data), data)["recaptures"]
        yield node.sample(seed=next_seed(rng)).numpy()


def _tag_statistics(design: IntegratedDesign, seen: np.ndarray) -> dict[tuple[str, str], tuple[np.ndarray, int]]:
    """By source and label: a value for each of `seen` [draw, fish, occasion], and how many fish it is of."""
    fish, time = design.releases, design.seasons.years.reshape(len(design.sites), -1)
    years = time[fish["s"]] - time[fish["s"], fish["t"]][:, None]
    found, passed = {}, np.ceil(years - 0.1).clip(1, _YEARS_APART)
    for year in range(1, _YEARS_APART + 1):
        label = f"fish caught in year {year}{' or later' if year == _YEARS_APART else ''} after tagging"
        found[RECAPTURES, label] = ((seen != 0) & (passed == year)).any(axis=-1).sum(axis=-1), len(fish)
    # To the last length within two years.
    length, is_measured = fish["length_mm"].to_numpy(), (seen > 0) & (years < 2.1)
    last = seen.shape[-1] - 1 - is_measured[..., ::-1].argmax(axis=-1)
    gain, span = np.take_along_axis(seen, last[..., None], -1)[..., 0] - length, years[np.arange(len(fish)), last]
    edges = np.unique(np.quantile(length, [0, 1 / 3, 2 / 3, 0.9]).round())
    for low, high in zip(edges, [*edges[1:], np.inf], strict=True):
        own = is_measured.any(axis=-1) & (length >= low - 0.5) & (length < high - 0.5)
        label = f"mm a year, if tagged at {low:g} " + (f"to {high - 1:g} mm" if high < np.inf else "mm or more")
        found[GROWTH, label] = (gain * own).sum(axis=-1) / (span * own).sum(axis=-1).clip(1e-9), own[0].sum()
    return found


def by_survey(design: IntegratedDesign, seen: np.ndarray) -> np.ndarray:
    """From histories [..., fish, occasion] to the number of recaptures in each survey."""
    at_site = design.releases["s"].to_numpy() == np.arange(len(design.sites))[:, None]
    return (at_site * 1.0 @ (seen != 0))[..., design.site_of, design.occasion_of]


def _too_few_recaptures(design: IntegratedDesign, seen: np.ndarray, drawn: np.ndarray) -> list[tuple]:
    """Only the surveys that fail, since there may be hundreds. Counts are nearer to normal as square roots."""
    roots = np.sqrt(drawn)
    is_low = (roots.mean(axis=0) - np.sqrt(seen) > _SDS * roots.std(axis=0).clip(0.4)) & (seen < drawn.mean(axis=0) / 2)
    names = survey_labels(design)
    return [(IN_SURVEYS, names[survey], seen[survey], drawn[:, survey]) for survey in np.flatnonzero(is_low)]


def source_checks(
    design: IntegratedDesign, target: Target, predictors: np.ndarray, values: Values, rng: np.random.Generator
) -> pd.DataFrame:
    rows, step = [], max(len(predictors) // _REPLICATES, 1)
    if design.has_tags:
        some = {name: draws[::step] for name, draws in values.items()}
        drawn = drawn_histories(design, cast(Integrated, target.problem.joint), some, target.data, rng)
        parts, counts = zip(*((_tag_statistics(design, seen), by_survey(design, seen)) for seen in drawn), strict=True)
        rows += _too_few_recaptures(design, target.problem.data["recaptured"], np.concatenate(counts))
        for key, (seen, count) in _tag_statistics(design, target.problem.data["recaptures"][None]).items():
            if count >= _FEWEST:
                rows.append((*key, seen[0], np.concatenate([part[key][0] for part in parts])))
    if design.aged.any():
        survey, size = np.nonzero(aged := design.aged.sum(axis=-1))
        shares = catch_expectations(target, predictors[::step]).fish.transpose(0, 1, 3, 2)[:, survey, size]
        shares = shares @ design.options.misreading()
        read = rng.multinomial(aged[survey, size].astype(int), shares / shares.sum(axis=-1, keepdims=True))
        seen, read = (design.options.by_group(own) for own in (design.aged.sum(axis=(0, 1)), read.sum(axis=1)))
        for age, number in enumerate(seen):
            older = " and older" if design.options.is_open_ended and age == len(seen) - 1 else ""
            rows.append((AGES, f"fish read as age {age}{older}", number, read[:, age]))
    table = pd.DataFrame([row[:3] for row in rows], columns=["source", "check", "observed"])
    mean, sd = (np.array([summary(row[3]) for row in rows]) for summary in (np.mean, np.std))
    off = np.abs(table["observed"] - mean)
    conflict = (off > _SDS * sd) & (off > np.maximum(_MATTERS * mean, 3))
    conflict |= table["source"] == IN_SURVEYS
    return table.assign(expected=mean, lower=(mean - 1.96 * sd).clip(0), upper=mean + 1.96 * sd, conflict=conflict)


def conflicts(table: pd.DataFrame) -> list[str]:
    found = []
    for source, rows in table[table["conflict"].astype(bool)].groupby("source", sort=False):
        what, advice = _CONFLICTS[str(source)]
        figures = (f"{row.check}: {row.observed:,.0f} against {row.expected:,.0f}" for row in rows.itertuples())
        found.append(f"{what}. Seen and expected were these: {'; '.join(list(figures)[:8])}. {advice}")
    return found


def hidden_fish(design: IntegratedDesign, availability: np.ndarray) -> list[str]:
    """`availability` is by [chain, draw, survey]."""
    by_site = pd.Series(availability.mean(axis=(0, 1))).groupby(design.surveys["site"]).mean()
    low = by_site[by_site < _LOW_AVAILABILITY]
    shares = listing((f"{1 - share:.0%} at {site}" for site, share in low.items()), 6)
    text = (
        f"The tags and the passes conflict: more tagged fish are missed than the passes imply, by {shares}. They hide, "
        "or are outside the reach for a time. Abundance and density count them, and so are above a depletion "
        "estimate. If they are outside, multiply by `availability` for the fish in the reach on the day."
    )
    return [text] if len(low) else []
