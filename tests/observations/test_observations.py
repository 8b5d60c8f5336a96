"""A source of data that a user adds to the integrated model."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tfp_salmonid
from tfp_salmonid import InputError, Integrated, ModelError, Observation, Programme, Study
from tfp_salmonid.backend import as_tensors

WithRedds = runpy.run_path(str(Path(__file__).parents[2] / "notebooks" / "redds.py"))["WithRedds"]
OPTIONS = {"ages": 3, "class_width_mm": 10, "maturity_length_mm": 150}
UNFISHED = 2005


@pytest.fixture(scope="module")
def tables():
    """Each female digs 1.5 redds. One year has redds, and no survey."""
    plan = {"sites": 2, "years": 8, "seasons": 1, "area_m2": 600}
    made = tfp_salmonid.simulate({"model": "integrated", "options": OPTIONS, "simulate": plan}, seed=2)
    truth, rng = made.pop("truth"), np.random.default_rng(0)
    density, length = (
        truth[truth["quantity"] == name].set_index(["site", "year", "age"])["value"]
        for name in ("density", "mean_length")
    )
    mature = (density * stats.norm.cdf(length, 150, 25)).groupby(["site", "year"]).sum()
    redds = pd.DataFrame({"redds": rng.poisson(1.5 * mature / 2 * 5000), "area_m2": 5000}, mature.index).reset_index()
    for name in "fish", "surveys":
        made[name] = made[name][pd.to_datetime(made[name]["date"]).dt.year != UNFISHED]
    return made | {"fish": made["fish"].drop(columns="tag"), "redds": redds}


def test_each_row_adds_its_own_log_density(tables):
    twice = tables | {"redds": pd.concat([tables["redds"], tables["redds"].head(2).eval("redds = redds + 3")])}
    study = Study({"options": OPTIONS}, model=WithRedds, **twice)
    joint, design, rows = study._analysis.joint, study._design, twice["redds"]
    values, data = as_tensors((study._analysis.starts[0], dict(study._analysis.problem.data)))
    fish = joint.fish(joint.population(values, data), values, data)
    at = pd.Index(design.sites).get_indexer(rows["site"]), rows["year"].to_numpy(int) - design.years[0]
    females = np.sum(fish.density * fish.mature, -1)[at] * 5000 / 2
    ours = joint.observations(joint.predictors(values, data), data)["redds"].log_prob(data["redds"])
    assert np.sum(ours) == pytest.approx(stats.poisson.logpmf(rows["redds"], females).sum())


def test_it_is_fitted_saved_and_forecast_from_its_file(tables, tmp_path):
    for name, table in tables.items():
        table.rename(columns={"redds": "Nests"}).to_csv(tmp_path / f"{name}.csv", index=False)
    data = {name: str(tmp_path / f"{name}.csv") for name in tables}
    data["redds"] = {"path": data["redds"], "columns": {"redds": "Nests"}}
    config = {"data": data, "options": OPTIONS, "priors": {"redds_per_female_sd": "lognormal(0.1, 0.3)"}}
    run = Study(config, model=WithRedds).fit(tmp_path / "run", method="advi", progress=False)
    assert run.passed and set(run.tables["source_shares"]["source"]) == {"catches", "redds"}
    assert run.table("typical_redds_per_female")["mean"].item() == pytest.approx(1.5, rel=0.25)
    assert run.data["observed_data"]["redds"].sum() == tables["redds"]["redds"].sum()
    assert tfp_salmonid.predict(tfp_salmonid.load(tmp_path / "run", model=WithRedds)).table["year"].max() == 2009


def test_its_rows_are_checked_and_split_as_any_tables_are(tables):
    redds = tables["redds"].astype({"redds": float})
    early = pd.concat([redds, redds.head(1).assign(year=1990)])
    study = Study({"options": OPTIONS}, model=WithRedds, **tables | {"redds": early})
    assert "Redds: 16 rows" in study.check() and "outside the surveys' 2001-2008" in " ".join(study.notes)
    with pytest.raises(InputError, match="column 'redds'"):
        Study({}, model=WithRedds, **tables | {"redds": redds.assign(redds=-1)})
    parts = Programme({"options": OPTIONS}, "site", model=WithRedds, **tables)._parts.values()
    assert [len(part.study()._design.rows_of["redds"]) for part in parts] == [8, 8]
    with pytest.raises(TypeError, match="no table 'redds'"):
        Study({"model": "integrated"}, **tables)


def test_a_source_must_name_its_observed_column():
    class Nameless(Observation):
        name, columns = "smolts", {"count": "count"}

    with pytest.raises(ModelError, match="must hold its name"):
        type("WithSmolts", (Integrated,), {"sources": (*Integrated.sources, Nameless())})
