"""The effects of covariates, in words and natural units."""

import math
import re
from collections.abc import Collection, Mapping

import pandas as pd

from tfp_salmonid.errors import listing
from tfp_salmonid.report.lookup import rows
from tfp_salmonid.report.text import Answer, Estimate, Table, decimals_for, in_words, number
from tfp_salmonid.results.run import Results

_PERCENT = ("percent", "percent_lower", "percent_upper")
# Differences between sites, seasons or ages are part of the model's structure, and not drivers.
_STRUCTURE = re.compile(r"\b(site|to|survey|year|season|occasion|stage|age|group|component)\)?\[")
_DIRECTIONS = {1: "is higher", -1: "is lower", 0: "shows no clear change"}
_EVIDENCE = {
    "strong": "The evidence is strong",
    "moderate": "The evidence is moderate",
    "weak": "This is only a lead, not a finding",
    "none": "This may well be chance",
}


def answers(
    run: Results,
    names: Mapping[str, str],
    told: Collection[tuple[str, str]] = (),
    remarks: Mapping[tuple[str, str], str] | None = None,
) -> list[Answer]:
    """`names` are plainer words for the responses. `told` are the rates and covariates that have their own answer, and
    `remarks` follow those of others.
    """
    groups = (
        list(_changes(run, names).groupby(["rate", "covariate"], sort=False)) if "effect_changes" in run.tables else []
    )
    found = [
        _with(_answer(changes), (remarks or {}).get(pair, ""), _placebo(run, *pair))
        for pair, changes in groups
        if pair not in told
    ]
    covered = {*told, *(pair for pair, _ in groups)}
    for _, row in rows(run, "effect").iterrows():
        rate, *words = re.findall(r"\w+", row["term"])
        if interaction := _interaction(run, row, names):
            found.append(interaction)
        elif not (_STRUCTURE.search(row["term"]) or any((rate, word) in covered for word in words)):
            found.append(_with(_on_link_scale(row), _placebo(run, rate, *words)))
    support = run.tables.get("term_support")
    if support is not None and len(left := support[~support["recommended"].astype(bool)]):
        terms = listing(left.sort_values("support", ascending=False)["term"], 8)
        text = f"Screening left out {terms}. That is a lack of evidence in these data, and no proof of no effect."
        found.append(Answer("Not supported", text))
    return found


def tables(run: Results, names: Mapping[str, str]) -> list[Table]:
    """Needed only where a sentence cannot hold every season or age."""
    if "effect_changes" not in run.tables:
        return []
    changes = _changes(run, names)
    if not changes.duplicated(["rate", "covariate"]).any():
        return []
    cells = [
        {
            "covariate": row["covariate"],
            "step": row["step"],
            "response": f"{row['name']} ({row['unit']})" if row["unit"] else row["name"],
            "for": row["series"],
            "before": number(row["before"]),
            "after": number(row["after"]),
            "change": _change(row).text("%" if row["is_ratio"] else "", signed=True),
        }
        for _, row in changes.iterrows()
    ]
    note = "Other covariates stay at their means."
    return [Table("What a step in each covariate does", pd.DataFrame(cells), note)]


def _with(answer: Answer, *sentences: str) -> Answer:
    return answer._replace(text=" ".join(filter(None, [answer.text, *sentences])))


def _placebo(run: Results, rate: str, *covariates: str) -> str:
    """How the covariate's best term did against noise, if screening chose it."""
    placebo = (run.info.get("screening") or {}).get("placebo", {})
    tests = [
        test
        for term, test in placebo.get("terms", {}).items()
        if term.startswith(f"{rate}:")
        and any(re.search(rf"(?<!\w){re.escape(name)}(?!\w)", term[len(rate) :], re.IGNORECASE) for name in covariates)
    ]
    if not tests:
        return ""
    best = min(tests, key=lambda test: test["share"])
    return (
        f"{_EVIDENCE[best['strength']]}: noise did as well in {best['as_good']} of {placebo['count']} placebo screens."
    )


def _changes(run: Results, names: Mapping[str, str]) -> pd.DataFrame:
    table = run.tables["effect_changes"]
    words = table[["covariate", "series", "level", "covariate_unit"]].astype(object).fillna("").astype(str)
    table = table.assign(**words, is_ratio=table["percent"].notna())
    parts = table["response"].str.extract(r"^(.*?)(?: \((.*)\))?$", flags=re.DOTALL).fillna("")
    steps = [
        row["level"] or f"{_value(row['start'], row)} to {_value(row['end'], row)} {row['covariate_unit']}".strip()
        for _, row in table.iterrows()
    ]
    return table.assign(name=parts[0].map(lambda name: names.get(name, name)), unit=parts[1], step=steps)


def _value(value: float, row: pd.Series) -> str:
    """With enough decimals for two figures of the step."""
    return f"{round(value, decimals_for(row['end'] - row['start'], 2)):.12g}"


def _change(row: pd.Series) -> Estimate:
    return Estimate.in_row(row, _PERCENT) if row["is_ratio"] else Estimate.by_median(row)


def _answer(changes: pd.DataFrame) -> Answer:
    first = changes.iloc[0]
    topic, found = f"Effect of {first['covariate']} on {first['name']}", [_change(row) for _, row in changes.iterrows()]
    if first["level"]:
        # Each level is a question of its own.
        distinct = changes[~pd.DataFrame({"level": changes["level"], "text": [c.text() for c in found]}).duplicated()]
        if len(distinct) > 4:
            return Answer(topic, "It differs by level; the table below has each.")
        is_shared = not distinct["level"].duplicated().any()
        return Answer(topic, " ".join(_sentence(row, not is_shared) for _, row in distinct.iterrows()))
    if len({(step, change.text()) for step, change in zip(changes["step"], found, strict=True)}) == 1:
        return Answer(topic, _sentence(first, False))
    signs = pd.Series([change.sign for change in found], changes.index)
    # A series is a kind and a label, such as 'season 2'.
    kind, labels = first["series"].partition(" ")[0], changes["series"].str.partition(" ")[2]
    directions = [
        f"{words} for {'every' if sign else 'any'} {kind}"
        if (signs == sign).all()
        else f"{words} for {kind} {listing(labels[signs == sign])}"
        for sign, words in _DIRECTIONS.items()
        if (signs == sign).any()
    ]
    text = f"As {first['covariate']} increases, {first['name']} {'; it '.join(directions)}."
    if signs.any():
        sizes = pd.Series([abs(change.mean) for change in found], changes.index)[signs != 0]
        largest = changes.loc[sizes.idxmax()]
        text += f" The largest clear change is for {largest['series']}. {_sentence(largest, False)}"
        text += f" As the largest of {len(found)}, it may be overstated."
    return Answer(topic, text)


def _sentence(row: pd.Series, by_series: bool) -> str:
    change = _change(row)
    cause = (
        f"With {row['covariate']} {row['step']}" if row["level"] else f"As {row['covariate']} goes from {row['step']}"
    )
    subject = f"{cause}, {row['name']}" + (f" for {row['series']}" if by_series and row["series"] else "")
    if not change.sign:
        return f"{subject} shows no clear change: {change.text('%' if row['is_ratio'] else row['unit'], signed=True)}."
    verb, size = "rises" if change.sign > 0 else "falls", change.times(change.sign)
    if row["is_ratio"]:
        return f"{subject} {verb} by {size.text('%')}."
    before, after = (number(row[key], change.decimals) for key in ("before", "after"))
    return f"{subject} {verb} by {size.text(row['unit'])}, from {before} to {after}."


def _interaction(run: Results, row: pd.Series, names: Mapping[str, str]) -> Answer | None:
    """Each covariate's own answer holds the other at its mean, and so cannot show this."""
    rate, *parts = row["term"].split(":")
    changes = run.tables.get("effect_changes", pd.DataFrame(columns=["rate", "covariate", "percent"]))
    changes = changes[changes["rate"] == rate]
    known = [
        name
        for name in changes["covariate"].unique()
        if any(re.search(rf"\b{re.escape(name)}\b", part, re.I) for part in parts)
    ]
    if len(parts) < 2 or len(known) < 2:
        return None
    effect, subject = Estimate.in_row(row), names.get(rate, rate)
    causes = [re.sub(r"\[(.*)\]", r" \1", part) if "[" in part else f"one sd more {part}" for part in parts]
    if changes["percent"].notna().all():
        size = Estimate(*(100 * math.expm1(value) for value in effect)).text("%", signed=True)
    else:
        size = f"{effect.text(signed=True)} on its link scale"
    verb = "changes by a further" if effect.sign else "shows no clear further change:"
    text = f"With {in_words(causes)} together, beyond what each does alone, {subject} {verb} {size}."
    return Answer(f"Effect of {in_words(known)} together on {subject}", text)


def _on_link_scale(row: pd.Series) -> Answer:
    """For a term that the table of changes lacks."""
    effect = Estimate.in_row(row)
    verdict = {1: "The effect is positive", -1: "The effect is negative", 0: "There is no clear effect"}[effect.sign]
    return Answer(f"Effect of {row['term']}", f"{verdict}: {effect.text(signed=True)} on the rate's link scale.")
