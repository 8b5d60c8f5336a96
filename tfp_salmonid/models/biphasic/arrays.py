"""A design as the model's arrays and starting values."""

import numpy as np
import pandas as pd

from tfp_salmonid.models.biphasic.data import BiphasicDesign
from tfp_salmonid.models.biphasic.likelihood.lanes import pack
from tfp_salmonid.models.biphasic.options import UNKNOWN_GROWTH_SD
from tfp_salmonid.models.biphasic.rings.lives import start_lengths
from tfp_salmonid.models.biphasic.rings.reading import COMPARISONS


def build_arrays(design: BiphasicDesign) -> dict[str, np.ndarray]:
    lives, rings = design.lives, design.by_ring(design.lives["length_mm"])
    ring = lives["unit"] * rings.shape[1] + lives.groupby("unit").cumcount()
    data = {
        "rings": np.nan_to_num(rings),
        "is_read": np.isfinite(rings).astype(float),
        "smolt_mean": np.asarray(design.smolt_mean),
        "smolt_sd": np.asarray(design.smolt_sd),
    }
    before, guess = lives.groupby("unit")["length_mm"].shift(), start_lengths(lives, design.smolt_mean)
    from_centre = lives.groupby("unit")["phase"].transform("first") == "river"
    # Where each ring lies in the lanes of both phases, laid end to end.
    ring_place, places = np.zeros(rings.size, np.int32), 0
    for phase, rate in design.rates.items():
        rows = lives.assign(ring=ring, cell=design.cell)[lives["phase"] == phase]
        counts = np.bincount(rows["unit"], minlength=len(rings))
        lanes = pack(counts)
        place = np.argsort(lanes, axis=None)[-len(rows) :]
        ring_place[rows["ring"]], places = places + place, places + lanes.size
        indices = {"fish": rows["unit"], "ring": rows["ring"], "cell": rows["cell"]}
        indices["start_ring"] = (rows["ring"] - 1).clip(lower=0)
        flags = {
            "fresh": ~rows["unit"].duplicated(),
            "ends": ~rows["unit"].duplicated(keep="last"),
            "read": rows["length_mm"].notna(),
            "start_is_read": before[rows.index].notna(),
            "start_guess": guess[rows.index],
            "spawned": rows["after_spawning"],
            "unknown_variance": rows["unknown"] * UNKNOWN_GROWTH_SD**2,
        }
        data |= {f"{phase}_{name}": column.to_numpy(np.int32)[lanes] for name, column in indices.items()}
        data |= {f"{phase}_{name}": column.to_numpy(float)[lanes] * (lanes >= 0) for name, column in flags.items()}
        data |= {f"{phase}_last": place[np.cumsum(counts) - 1].astype(np.int32), f"has_{phase}": counts > 0}
        # Of the phase's readings, the share that are a scale's first ring, its second, and so on.
        read = rows["ring"][flags["read"]]
        shares = np.bincount(read % rings.shape[1], from_centre[read.index], rings.shape[1]) / len(read)
        data[f"{phase}_ring_shares"] = shares
        data |= rate.arrays | {f"{phase}_zeros": np.zeros(rate.grid.shape)}
    for name, pairs in design.comparisons.items():
        first, second, errors = COMPARISONS[name]
        data[name] = (pairs[first] - pairs[second]).to_numpy(float)
        data |= {f"{name}_{phase}": (pairs["phase"] == phase).to_numpy() * np.sqrt(errors) for phase in design.rates}
    return data | {"ring_place": ring_place.reshape(rings.shape)}


def start_values(design: BiphasicDesign) -> dict[str, np.ndarray]:
    """Rates from the increments, and sds as shares of the increments' scatter."""
    lives = design.lives.assign(cell=design.cell, before=design.lives.groupby("unit")["length_mm"].shift())
    lives = lives.assign(growth=lives["length_mm"] - lives["before"]).dropna(subset="growth").query("not unknown")
    values = {name: prior.quantile(0.5) for name, prior in design.parameters.items()}
    found: dict[str, float] = {}
    rates: dict[str, np.ndarray] = {}
    for phase, rate in design.rates.items():
        rows = lives[lives["phase"] == phase]
        if phase == "river":
            centre = max(rows["growth"].mean(), 1.0)
            residual = change = rows["growth"] - centre
            found["river_sd_fish"] = 0.4 * max(residual.std(), 1.0)
        else:
            found["l_inf"], room, gain = _walford(rows[~rows["after_spawning"]], design.lives["length_mm"])
            centre, rows = np.log(-np.log1p(-gain)), rows[~rows["after_spawning"]]
            residual = rows["growth"] - gain * room
            change = (residual / (gain * room.mean())).clip(-1, 1)
            found["l_inf_sd"] = 0.07 * found["l_inf"]
        scatter = max(np.nan_to_num(residual.std()), 2.0)
        found |= {f"{phase}_process_sd": 0.6 * scatter, f"{phase}_measurement_sd": 0.4 * scatter}
        # Ten average increments in every cell keep the thin ones from starting far out.
        size = rate.grid.shape[0]
        shrunk = np.bincount(rows["cell"], change, size) / (np.bincount(rows["cell"], minlength=size) + 10)
        rates |= rate.start(centre + shrunk)
    return {name: np.asarray(found.get(name, value)) for name, value in values.items()} | rates


def _walford(rows: pd.DataFrame, lengths: pd.Series) -> tuple[float, pd.Series, float]:
    """Asymptotic length, the room left below it, and the share of that room which a year fills."""
    longest = lengths.quantile(0.99)
    slope, intercept = np.polyfit(rows["before"], rows["growth"], 1) if rows["before"].nunique() > 2 else (0, 0)
    l_inf = float(np.clip(-intercept / slope if slope < 0 else np.inf, longest, 2 * longest))
    room = l_inf - rows["before"]
    return l_inf, room, float(np.clip(rows["growth"].sum() / max(room.sum(), 1.0), 0.02, 0.9))
