"""How a fish's growth effects go with each other, and with its age and size at smolting and at maturity."""

import itertools

import numpy as np
import pandas as pd

# Each trait of tables/fish_effects.csv, in words.
TRAITS = {
    "river_effect_mm": "river growth",
    "log_k_effect": "lake growth rate",
    "l_inf_mm": "asymptotic length",
    "smolt_age": "age at smolting",
    "smolt_length_mm": "length at smolting",
    "maturity_age": "age at maturity",
    "maturity_length_mm": "length at maturity",
}
_PHASE_OF = {"river_effect_mm": "river", "log_k_effect": "lake", "l_inf_mm": "lake"}
_FEWEST = 10
_SHARED_RINGS = {
    ("log_k_effect", "l_inf_mm"),
    ("river_effect_mm", "smolt_length_mm"),
    *itertools.product(_PHASE_OF, ["maturity_length_mm"]),
}


def milestones(rings: pd.DataFrame) -> pd.DataFrame:
    """By fish: the last river ring before a lake ring, and the first ring of a spawning year."""
    after = rings.groupby("fish")[["phase", "growth_unknown"]].shift(-1)
    smolts = rings[(rings["phase"] == "river") & (after["phase"] == "lake") & after["growth_unknown"].eq(False)]
    mature = rings[(rings["phase"] == "lake") & (rings["spawning"] == 1)].drop_duplicates("fish")
    parts = [
        rows.set_index("fish")[["age", "length_mm"]].add_prefix(f"{name}_")
        for name, rows in (("smolt", smolts), ("maturity", mature))
    ]
    return pd.concat(parts, axis="columns").astype(float)


def correlations(fish: pd.DataFrame) -> pd.DataFrame:
    """Pearson's r between fish, with Fisher's interval. A fish without rings in a phase says nothing of its effects."""
    traits = fish.filter(list(TRAITS))
    for name in set(_PHASE_OF) & set(traits):
        traits = traits.assign(**{name: traits[name].where(fish[f"{_PHASE_OF[name]}_rings"] > 0)})
    rows = []
    for pair in itertools.combinations(traits, 2):
        both = traits[list(pair)].dropna()
        if len(both) >= _FEWEST and (both.nunique() > 1).all():
            r = float(np.clip(both.corr().iloc[0, 1], -0.9999, 0.9999))
            limits = np.tanh(np.arctanh(r) + np.array([-1.96, 1.96]) / np.sqrt(len(both) - 3))
            remark = "both come from the same rings, so some correlation is built in" if pair in _SHARED_RINGS else ""
            rows.append((*pair, len(both), r, *limits, remark))
    return pd.DataFrame(rows, columns=["trait", "other", "fish", "correlation", "lower", "upper", "remark"])
