"""Length at age for a chosen life history, from posterior draws."""

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tfp_salmonid.config import validate
from tfp_salmonid.models.biphasic.likelihood.curve import grown
from tfp_salmonid.models.biphasic.options import LifeHistory
from tfp_salmonid.models.biphasic.rings.lives import life_history
from tfp_salmonid.models.biphasic.rings.ring_terms import RING_TERMS

if TYPE_CHECKING:
    from tfp_salmonid.results.run import Results

Draws = Mapping[str, np.ndarray]
YEARLY = {"river": "river_growth", "lake": "yearly_lake_k"}
_FISH = 20_000


def length_at_age(
    run: "Results",
    smolt_age: int | None = None,
    spawning_ages: Sequence[int] | None = None,
    last_age: int | None = None,
) -> pd.DataFrame:
    """From a finished run, without refitting. What is not given is the usual in the run's data.

    Args:
        run: a run of the biphasic model.
        smolt_age, spawning_ages, last_age: the life history of the fish.

    Returns:
        By age, the typical fish's length with its 95% interval, and the range of 95% of scale readings.

    Example:
        >>> length_at_age(scale_run, smolt_age=2, spawning_ages=[3], last_age=4)["age"].tolist()
        [1, 2, 3, 4]
    """
    chosen = validate(LifeHistory, {"smolt_age": smolt_age, "spawning_ages": spawning_ages, "last_age": last_age})
    posterior, options = run.data["posterior"].to_dataset(), run.info["options"]
    draws = {str(name): array.to_numpy().reshape(-1, *array.shape[2:]) for name, array in posterior.items()}
    years = {phase: posterior[f"{phase}_year"].to_numpy() for phase, name in YEARLY.items() if name in draws}
    history, smolt = life_history(run.tables["rings"], chosen), (options["smolt_length_mm"], options["smolt_sd_mm"])
    return growth_table(
        draws, years, history, smolt, _ring_shifts(run, draws, history), np.random.default_rng(run.info["seed"])
    )


def _ring_shifts(run: "Results", draws: Draws, history: LifeHistory) -> Draws:
    """Ring-level terms are coded as in the fit, which takes the run's design."""
    if not set(re.findall(r"\w+", " ".join(run.info["formulas"].values()))) & set(RING_TERMS):
        return {}
    from tfp_salmonid.models.biphasic.model import Biphasic
    from tfp_salmonid.prediction.saved import from_run
    from tfp_salmonid.results.curves import every_draw

    fit, _ = from_run(run, Biphasic)
    design: Any = fit.design
    return design.ring_shifts(every_draw({"effect": draws["effect"][None]}, design.rates, fit.chosen), history)


def typical_lengths(draws: Draws, history: LifeHistory, smolt_mean: float, shifts: Draws) -> np.ndarray:
    """[draws, ages] for a fish with no effects of its own, in average years. `shifts` are `Design.ring_shifts`."""
    has_river = "mean_river_growth" in draws
    length, lengths = draws["hatching_length"] if has_river else np.full_like(draws["l_inf"], smolt_mean), []
    for at, age in enumerate(history.ages(has_river)):
        shift = {phase: by_age[:, at] for phase, by_age in shifts.items()}
        if age > (history.smolt_age or 0):
            k = draws["lake_k"][:, int(age - 1 in (history.spawning_ages or ()))] * np.exp(shift.get("lake", 0))
            length = grown(length, draws["l_inf"], k, draws.get("lake_shape"))
        elif has_river:
            length = length + draws["mean_river_growth"] + shift.get("river", 0)
        lengths.append(length)
    return np.stack(lengths, axis=1)


def growth_table(
    draws: Draws,
    years: Mapping[str, np.ndarray],
    history: LifeHistory,
    smolt: tuple[float, float],
    shifts: Draws,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """`years` are those of each phase's yearly rates. New fish hatch in any year of the study."""
    typical, has_river = typical_lengths(draws, history, smolt[0], shifts), "river" in years
    pick, ages = rng.integers(len(typical), size=_FISH), history.ages(has_river)
    hatched = rng.choice(years["river"], _FISH) if has_river else rng.choice(years["lake"], _FISH) - history.smolt_age

    def value(name: str) -> np.ndarray:
        return draws[name][pick] if name in draws else np.zeros(_FISH)

    def rate(phase: str, age: int) -> np.ndarray:
        nearest = np.searchsorted(years[phase], hatched + age - 1).clip(max=len(years[phase]) - 1)
        yearly = draws[YEARLY[phase]][pick, nearest]
        shift = shifts[phase][pick, age - ages[0]] if phase in shifts else 0
        return yearly + shift if phase == "river" else yearly * np.exp(shift)

    shape = value("lake_shape") if "lake_shape" in draws else None
    own = {name: rng.normal(0, value(name)) for name in ("river_sd_fish", "lake_sd_fish", "l_inf_sd")}
    length, rows = value("hatching_length") if has_river else rng.normal(*smolt, _FISH), []
    for age, lengths in zip(ages, typical.T, strict=True):
        phase, spawned = "lake" if age > (history.smolt_age or 0) else "river", age - 1 in (history.spawning_ages or ())
        if phase == "lake":
            k = rate("lake", age) * np.exp(own["lake_sd_fish"] + spawned * value("spawning_effect"))
            length = grown(length, value("l_inf") + own["l_inf_sd"], k, shape)
        elif has_river:
            length = length + rate("river", age) + own["river_sd_fish"]
        length = rng.normal(length, value(f"{phase}_process_sd"))
        read = rng.normal(length, value(f"{phase}_measurement_sd"))
        intervals = np.quantile(lengths, [0.025, 0.975]), np.quantile(read, [0.025, 0.975])
        rows.append((age, phase, spawned, lengths.mean(), *intervals[0], *intervals[1]))
    columns = ["age", "phase", "after_spawning", "mean", "lower", "upper", "reading_lower", "reading_upper"]
    return pd.DataFrame(rows, columns=columns)
