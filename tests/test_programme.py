"""A programme fitted in parts."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import tfp_salmonid
from tfp_salmonid import InputError, Programme, Study
from tfp_salmonid.report import index
from tfp_salmonid.results.tabular import read_csv

RIVERS = {"A": "Avon", "B": "Avon", "C": "=<b>Dee", "D": "=<b>Dee", "E": "Wye"}
CONFIG = {"model": "removal"}


@pytest.fixture
def tables():
    """Salmon are absent from site B, and nothing at all was caught in the Wye."""
    rng, keys = np.random.default_rng(0), ["site", "date", "species", "pass"]
    axes = list("ABCD"), ["2001-08-01", "2002-08-01"], ["salmon", "trout"], [1, 2, 3]
    fish = pd.MultiIndex.from_product(axes, names=keys).to_frame(index=False)
    fish["count"] = rng.poisson(80 * 0.4 ** fish["pass"])
    surveys = pd.DataFrame({"site": list(RIVERS)}).merge(pd.DataFrame({"date": axes[1]}), how="cross")
    return {"fish": fish.query("site != 'B' or species != 'salmon'"), "surveys": surveys.assign(passes=3, area_m2=100)}


def with_river(tables, *kinds):
    return tables | {kind: tables[kind].assign(river=tables[kind]["site"].map(RIVERS)) for kind in kinds}


def surveyed(programme, name):
    design = programme._parts[name].study()._design
    return sorted(set(design.surveys["site"])), int(design.catch.sum())


@pytest.mark.parametrize("holders", [["fish"], ["surveys"], ["fish", "surveys"], ["covariates"]])
def test_a_river_has_its_own_surveys_whichever_table_names_it(tables, holders):
    tables |= {"covariates": pd.DataFrame({"site": list(RIVERS)})} if "covariates" in holders else {}
    programme = Programme(CONFIG, "River", **with_river(tables, *holders))
    catch = tables["fish"].groupby(tables["fish"]["site"].map(RIVERS))["count"].sum()
    assert surveyed(programme, "Avon") == (["A", "B"], catch["Avon"])
    assert surveyed(programme, "=<b>Dee") == (["C", "D"], catch["=<b>Dee"])
    if holders == ["fish"]:
        assert programme.notes == ["No part has 1 site that the fish DataFrame lacks (E)."]
    else:
        assert programme.check().set_index("part")["status"].to_dict() == {
            "=<b>Dee": "ok",
            "Avon": "ok",
            "Wye": "refused",
        }


def test_a_species_keeps_the_surveys_that_caught_none(tables):
    programme = Programme(CONFIG, "species", **tables)
    assert surveyed(programme, "salmon") == (list(RIVERS), tables["fish"].query("species == 'salmon'")["count"].sum())
    empty = pd.DataFrame([{"site": "E", "date": "2001-08-01", "species": "no fish", "pass": 1, "count": 0}])
    programme = Programme(CONFIG, "species", fish=pd.concat([tables["fish"], empty], ignore_index=True))
    assert programme.parts == ["salmon", "trout"] and "E" in surveyed(programme, "trout")[0]


def test_the_configs_own_filters_still_hold(tables):
    config = CONFIG | {"data": {"fish": {"where": {"site": ["A", "C"], "species": "trout"}}}}
    programme = Programme(config, "river", **with_river(tables, "fish"))
    assert surveyed(programme, "Avon") == (
        ["A"],
        tables["fish"].query("site == 'A' and species == 'trout'")["count"].sum(),
    )


def test_a_split_that_would_make_surveys_look_empty_is_refused(tables):
    fish = tables["fish"].assign(crew=np.where(tables["fish"]["date"] < "2002", "first", "second"))
    with pytest.raises(InputError, match=r"is in more than one part\. Add the column to split by to the surveys"):
        Programme(CONFIG, "crew", **tables | {"fish": fish})
    with pytest.raises(InputError, match=r"no column 'specie' to split by\. Did you mean 'species'"):
        Programme(CONFIG, "specie", **tables)
    with pytest.raises(InputError, match="column 'river': an empty cell is not a name"):
        Programme(CONFIG, "river", **tables | {"fish": fish.assign(river=fish["site"].map({"A": "Avon"}))})


def test_no_name_steers_a_path_or_shares_a_folder(tmp_path):
    names = ["../../x", "x", "CON", "", "???", "Břeclav", "a" * 300, "a" * 301, "C:\\y"]
    folders = index.folders(names, tmp_path).values()
    assert len({folder.name for folder in folders}) == len(names)
    assert all(folder.parent == tmp_path / "parts" and folder.name.replace("_", "a").isalnum() for folder in folders)
    assert not {"con", ""} & {folder.name for folder in folders}


def test_parts_are_fitted_gathered_and_resumed_though_one_fails(tables, tmp_path):
    tables = with_river(tables, "surveys")
    programme, out = Programme(CONFIG, "river", **tables), tmp_path / "out"
    parts = programme.fit(out, method="advi", progress=False).set_index("part")
    assert parts["status"].to_dict() == {"=<b>Dee": "ok", "Avon": "ok", "Wye": "refused"}
    estimates, own = read_csv(out / "estimates.csv"), tfp_salmonid.load(out / parts.loc["Avon", "folder"]).estimates
    assert list(estimates) == ["part", *own] and set(estimates["part"]) == {"=<b>Dee", "Avon"}
    alone = Study(CONFIG, **{kind: frame[frame["site"] < "C"] for kind, frame in tables.items()})
    expected = alone.fit(method="advi", progress=False).estimates["mean"]
    np.testing.assert_allclose(estimates.query("part == 'Avon'")["mean"], expected, rtol=1e-5)
    page = (out / "index.html").read_text()
    assert "<b>" not in page and "data refused" in page and 'href="parts/avon/report.html"' in page
    assert "\n=" not in (out / "estimates.csv").read_text() + (out / "parts.csv").read_text()

    before, saved = (out / "estimates.csv").read_bytes(), (out / "parts/avon/posterior.nc").stat().st_mtime_ns
    info = out / parts.loc["=<b>Dee", "folder"] / "run.json"
    info.write_text(json.dumps(json.loads(info.read_text()) | {"status": "interrupted"}))
    with pytest.raises(InputError, match="already holds results"):
        programme.fit(out, method="advi")
    with pytest.raises(InputError, match="cannot resume"):
        programme.fit(out, resume=True)
    with pytest.raises(InputError, match="fitted in parts"):
        tfp_salmonid.load(out)
    programme.fit(out, method="advi", resume=True, progress=False)
    assert (out / "estimates.csv").read_bytes() == before and json.loads(info.read_text())["status"] == "ok"
    assert (out / "parts/avon/posterior.nc").stat().st_mtime_ns == saved

    # Other settings must not pass for those of the saved parts.
    again = programme.fit(out, method="advi", resume=True, seed=1, progress=False)
    assert again["problem"][:2].str.contains("cannot resume").all() and not (out / "estimates.csv").exists()


def test_workers_fit_the_parts(tables, tmp_path):
    from distributed import LocalCluster

    programme = Programme(CONFIG, "river", **with_river(tables, "surveys"))
    with LocalCluster(
        n_workers=2, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None, silence_logs=50
    ) as cluster:
        parts = programme.fit(tmp_path, method="advi", scheduler=cluster.scheduler_address)
        assert cluster.scheduler.task_prefixes["fit_part"].state_counts["memory"] == 3
    assert parts["status"].tolist() == ["ok", "ok", "refused"]
    assert set(read_csv(tmp_path / "estimates.csv")["site"].dropna()) == set("ABCD")


def test_check_lists_the_parts_and_exits_2_for_a_bad_one(tables, tmp_path):
    for kind, frame in with_river(tables, "surveys").items():
        frame.to_csv(tmp_path / f"{kind}.csv", index=False)
    (tmp_path / "study.toml").write_text('model = "removal"\ndata = { fish = "fish.csv", surveys = "surveys.csv" }')
    command = sys.executable, "-m", "tfp_salmonid", "check", tmp_path / "study.toml", "--by", "river"
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 2 and "Avon: Fish: " in done.stdout and "Wye: No fish" in done.stdout
