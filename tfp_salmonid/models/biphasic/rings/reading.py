"""The tables of scale readings, checked."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from tfp_salmonid.data import cells
from tfp_salmonid.data.io.files import fold
from tfp_salmonid.data.table import Table, read_columns
from tfp_salmonid.errors import InputError
from tfp_salmonid.formulas.columns import MAX_MISSING_SHARE
from tfp_salmonid.models.biphasic.options import MAX_AGE, PHASES, Options
from tfp_salmonid.models.biphasic.rings import annuli

RING_COLUMNS = ("fish", "year", "phase", "length_mm", "spawning", "age")
# Two lengths of the same ring, and how many of the two carry a scale's measurement error.
COMPARISONS = {
    "scale_pairs": ("length_a_mm", "length_b_mm", 2),
    "scale_checks": ("scale_length_mm", "measured_length_mm", 1),
}
MAX_FISH, MAX_YEARS, MAX_LENGTH_MM = 50_000, 150, 2500
_WORDS = {
    "river": ("river", "freshwater", "fresh water", "fresh", "stream", "fw"),
    "lake": ("lake", "sea", "marine", "ocean", "saltwater", "salt water", "seawater", "sw", "loch"),
}
_SPAWNED = {"1": 1.0, "true": 1.0, "yes": 1.0, "y": 1.0, "0": 0.0, "false": 0.0, "no": 0.0, "n": 0.0}
# A median below these is of centimetres.
_LEAST_MEDIAN_MM = {"river": 30, "lake": 110}


def ring_table(table: Table, options: Options) -> Table:
    """The rows that are kept, with one for each ring."""
    table = table.filtered()
    table = annuli.as_rings(table.with_source(where={}), options)
    table.require("fish", "year", "phase", "length_mm")
    unread = cells.is_missing(table.text("length_mm")) & (
        cells.is_missing(table.text("year")) | cells.is_missing(table.text("phase"))
    )
    table.note(unread, "there is no ring to use, as for a scale that could not be read, so the row was set aside.")
    if unread.all():
        table.fail(unread, "length_mm", "is all that the column holds", "Give the length at each ring.")
    return table.keep(~unread)


def read_rings(table: Table, options: Options, used: Collection[str]) -> pd.DataFrame:
    """A row for each ring, by fish and year, with the fish-level covariates among `used`. The index is the file's."""
    nameless = table.text("fish").str.casefold().isin(["na", "n/a", "#n/a", "nan"])
    table.refuse(nameless, "fish", "does not tell one fish from another", "Give each fish a name of its own.")
    readers = {
        "fish": lambda: table.names("fish"),
        "year": table.years,
        "phase": lambda: _phases(table, options),
        "length_mm": lambda: _lengths(table, "length_mm"),
        "age": lambda: table.numbers("age", 1, MAX_AGE, whole=True, remedy="Count the first winter's ring as age 1."),
    }
    rings = read_columns(readers)
    rings["spawning"] = _spawning(table, rings["phase"])
    if rings["fish"].nunique() > MAX_FISH:
        raise InputError(f"{table.name}, column 'fish': over the limit of {MAX_FISH:,} fish. Fit populations apart.")
    for name in [name for name in table.headers if name in used and name not in RING_COLUMNS]:
        rings[name] = _trait(table, name, rings["fish"])
    unmeasured = rings.groupby("fish")["length_mm"].transform("count") == 0
    if unmeasured.all():
        table.fail(unmeasured, "length_mm", "is all that the column holds", "Give the length at each ring.")
    table.note(unmeasured, "the fish has no length at any ring, and was set aside.")
    rings = rings[~unmeasured].sort_values(["fish", "year"], kind="stable")
    annuli.refuse_disorder(table, rings)
    _refuse_centimetres(table, "length_mm", rings["length_mm"].sort_index(), rings["phase"].sort_index())
    _check_lives(table, rings)
    return rings


def phase_words(table: Table, options: Options) -> dict[str, str]:
    """What the user calls each phase."""
    meanings = _meanings(options)
    found = [word for word in table.text("phase").value_counts().index.map(fold) if word in meanings]
    return {phase: next((word for word in found if meanings[word] == phase), phase) for phase in PHASES}


def read_comparisons(table: Table, options: Options, phases: Collection[str]) -> pd.DataFrame:
    """`scale_pairs` or `scale_checks`, as phase and both lengths."""
    first, second, _ = COMPARISONS[table.kind]
    table.require("phase", first, second)
    table = table.filtered()
    pairs = pd.DataFrame({"phase": _phases(table, options)} | {name: _lengths(table, name) for name in (first, second)})
    for name in (first, second):
        _refuse_centimetres(table, name, pairs[name], pairs["phase"])
    partial, foreign = pairs.isna().any(axis="columns"), ~pairs["phase"].isin(list(phases))
    table.note(partial, "one of the two lengths is missing, so the row was set aside.")
    table.note(foreign & ~partial, "no fish has rings of this phase, so the row was set aside.")
    pairs = pairs[~partial & ~foreign]
    for phase, differences in (pairs[first] - pairs[second]).groupby(pairs["phase"]):
        if not differences.any():
            same = pairs["phase"] == phase
            table.fail(same, second, f"equals {first}, as in every {phase} row", "Give two independent readings.")
        if len(differences) >= 10 and abs(differences.mean()) > 3 * differences.sem():
            table.notes.append(
                f"{table.name}: in the {phase}, {first} differs from {second} by {differences.mean():+.1f} mm on "
                "average. The model takes errors to have mean 0, so it counts this bias as noise."
            )
    return pairs


def _meanings(options: Options) -> dict[str, str]:
    usual = {word: phase for phase, words in _WORDS.items() for word in words}
    return usual | {fold(word): phase for word, phase in zip(options.phases or (), PHASES, strict=False)}


def _phases(table: Table, options: Options) -> pd.Series:
    meanings = _meanings(options)
    phases = cells.each(table.text("phase"), lambda word: meanings.get(fold(word), ""))
    remedy = 'Write river or freshwater, and lake or sea; or give your two words, as options.phases = ["elv", "hav"].'
    table.refuse(phases == "", "phase", "is not a phase", remedy)
    return phases


def _lengths(table: Table, column: str) -> pd.Series:
    return table.numbers(column, 1, MAX_LENGTH_MM, remedy="Give millimetres, and leave an unread ring's length empty.")


def _refuse_centimetres(table: Table, column: str, lengths: pd.Series, phases: pd.Series) -> None:
    for phase, least in _LEAST_MEDIAN_MM.items():
        ours = (phases == phase) & lengths.notna()
        if ours.any() and lengths[ours].median() < least:
            problem = f"is, like most {phase} lengths, too short for a fish in millimetres"
            table.fail(
                ours & (lengths < least),
                column,
                problem,
                "Give back-calculated fish lengths, and set `units` if they are not in mm. For radii, map `radius`.",
            )


def _spawning(table: Table, phases: pd.Series) -> pd.Series:
    """1, 0, or missing where a lake ring leaves it open."""
    text = table.text("spawning")
    if not table.has("spawning"):
        table.notes.append(f"{table.name}: there is no column 'spawning', so no fish is taken to have spawned.")
    spawned = cells.to_numbers(text, table.decimal).fillna(text.str.casefold().map(_SPAWNED).astype(float))
    empty = cells.is_missing(text)
    table.refuse(~empty & ~spawned.isin([0, 1]), "spawning", "is not 0 or 1", "Write 1 if the fish spawned that year.")
    if (spawned[phases == "lake"] == 0).any() and (spawned == 1).any():
        return spawned.mask(empty & (phases == "river"), 0.0)
    if table.has("spawning"):
        table.note(empty, "an empty `spawning` was taken as 0.")
    return spawned.fillna(0.0)


def _trait(table: Table, column: str, fish: pd.Series) -> pd.Series:
    """A fish-level covariate. It may stand on only some of a fish's rows."""
    text = table.text(column)
    present = ~cells.is_missing(text)
    if not present.any():
        table.fail(~present, column, "is all that the column holds", "Fill it in, or remove it from the formulas.")
    is_words = text[present].str.match(r"[-+\u2212]?[.,]?\d").mean() < 0.5
    values = table.keep(present).names(column).reindex(text.index) if is_words else table.numbers(column)
    first = values.groupby(fish).transform("first")
    remedy = "Give each fish one value; yearly values go in the covariates table."
    table.refuse(present & (values != first), column, "differs from this fish's other rows", remedy)
    unknown, leading = first.isna(), ~fish.duplicated()
    if is_words:
        table.note(unknown, f"{(unknown & leading).sum():,} fish have no {column}, and form the level 'unknown'.")
        return first.fillna("unknown")
    if unknown[leading].mean() > MAX_MISSING_SHARE:
        problem = f"leaves over {MAX_MISSING_SHARE:.0%} of the fish without a value"
        table.fail(unknown, column, problem, "Supply the values, or remove the term.")
    table.note(unknown, f"{(unknown & leading).sum():,} fish have no {column}; the mean of the others was used.")
    return first.fillna(first[leading].mean())


def _check_lives(table: Table, rings: pd.DataFrame) -> None:
    """Each fish's rings must tell one story."""
    fish, year = rings["fish"], rings["year"]
    remedy = "Keep one scale of each fish (`where` can choose it); second readings go in data.scale_pairs."
    table.refuse(rings.duplicated(["fish", "year"]), "year", "is given twice for this fish", remedy)
    if np.ptp(year.to_numpy()) >= MAX_YEARS:
        odd = (year - year.median()).abs()
        table.fail(odd == odd.max(), "year", f"stretches the study past the limit of {MAX_YEARS} years", "Correct it.")
    table.refuse(
        year - year.groupby(fish).transform("first") >= MAX_AGE,
        "year",
        f"is {MAX_AGE} or more years after this fish's first ring",
        "Correct it, or give different fish different names.",
    )
    returned = (rings["phase"] == "river") & (rings["phase"] == "lake").groupby(fish).cummax()
    remedy = "A fish changes phase once: mark a spawning run in the column `spawning`."
    table.refuse(returned, "phase", "follows a lake or sea ring of this fish", remedy)
    hatched = year - rings["age"]
    first = hatched.groupby(fish).transform("first")
    remedy = "Year minus age must be the same on all of a fish's rows. Correct it, or leave the age empty."
    table.refuse(hatched.notna() & (hatched != first), "age", "does not fit this fish's other rings", remedy)
    table.refuse(year <= first, "year", "is not after this fish hatched, by its age at later rings", "Correct either.")
    measured = rings.dropna(subset="length_mm")
    shrank = measured.groupby("fish")["length_mm"].diff() < 0
    table.note(shrank, "the length is below the ring before. It was kept, as measurement error.")
    parr = (rings["spawning"] == 1) & (rings["phase"].groupby(fish).shift(-1) == "river")
    table.note(parr, "spawning before a year of river growth has no effect in this model.")
