"""Totals and maps of a simulated river whose every reach is known."""

import json
import re

import numpy as np
import pandas as pd
import pyogrio
import pytest
from python_calamine import CalamineWorkbook

import tfp_salmonid
from tfp_salmonid import Study
from tfp_salmonid.core.synthetic_river import network, smooth
from tfp_salmonid.status.moments import LogMoments

YEARS, FIRST = [2019, 2020, 2022], "</script><b>"


def simulated():
    """Crews favour cover. Fry are twice as many as older fish, and 2020 is a good year. R120 has no fish."""
    rng = np.random.default_rng(3)
    reaches = network(120, rng)
    reaches = reaches.assign(
        cover=smooth(reaches, 1500, rng).round(2), bank=np.where(reaches["latitude"] > 57, "north", "007")
    )
    reaches = reaches.drop(columns="parent").replace("R1", FIRST).assign(fishless=["no"] * 119 + ["yes"])
    reaches.loc[118, ["cover", "bank"]] = 5, "far"
    level = (
        0.1 * np.exp(0.6 * reaches["cover"].clip(upper=2) + rng.normal(0, 0.3, 120)).to_numpy() * (np.arange(120) < 119)
    )
    density = level[:, None, None] * np.array([1, 2, 1])[:, None] * [2, 1] * rng.lognormal(0, 0.15, (120, 3, 2))
    weight = np.exp(reaches["cover"][1:118].to_numpy())
    chosen = np.append(0, 1 + rng.choice(117, 19, replace=False, p=weight / weight.sum()))
    # The first site is its whole reach.
    reaches.loc[0, "length_m"] = 100
    at, year, stage = np.indices((20, 3, 2)).reshape(3, -1)
    rows = pd.DataFrame({"site": [f"S{each}" for each in at], "date": [f"{YEARS[each]}-09-01" for each in year]})
    rows = rows.assign(stage=np.array(["fry", "older"])[stage], width_m=reaches["width_m"].to_numpy()[chosen[at]])
    left, fish = rng.poisson(density[chosen[at], year, stage] * 100 * rows["width_m"]), []
    for done in (1, 2, 3):
        fish.append(
            rows.assign(count=(caught := rng.binomial(left, 0.6)), weight_g=np.array([2, 30])[stage], **{"pass": done})
        )
        left = left - caught
    tables = {
        "fish": pd.concat(fish).drop(columns="width_m"),
        "surveys": rows[stage == 0].drop(columns="stage").assign(passes=3, length_m=100),
        "sites": reaches.iloc[chosen][["reach", "cover"]].assign(site=rows["site"].unique()),
        "reaches": reaches.assign(width_m=reaches["width_m"].where(np.arange(120) % 3 == 0)),
    }
    return tables, reaches, density * (reaches["length_m"] * reaches["width_m"]).to_numpy()[:, None, None]


TABLES, REACHES, TRUTH = simulated()
CONFIG = {"model": "removal", "options": {"groups": ["stage"]}, "status": {"by": "bank"}}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    Study(CONFIG, **TABLES).fit(out := tmp_path_factory.mktemp("river"), method="advi", progress=False)
    return out


@pytest.fixture(scope="module")
def run(folder):
    return tfp_salmonid.load(folder)


def whole(run, quantity="region_abundance", region="all"):
    rows = run.table(quantity, region=region)
    return rows[rows["group"].isna() & rows["year"].isin(YEARS)]


def test_totals_hold_the_truth_although_crews_favoured_good_water(run):
    for region, kept in ("all", REACHES["bank"] != ""), ("007", REACHES["bank"] == "007"):
        for quantity, each in ("region_abundance", [1, 1]), ("region_biomass", [0.002, 0.03]):
            rows, truth = whole(run, quantity, region), TRUTH[kept].sum(axis=0) @ each
            assert ((rows["lower"] < truth) & (truth < rows["upper"])).all()
            np.testing.assert_allclose(rows["median"], truth, rtol=0.3)
    naive = run.table("density")["mean"].mean() * (REACHES["length_m"] * REACHES["width_m"]).sum()
    assert naive > 1.2 * TRUTH.sum() / 3


def test_groups_and_regions_add_up_in_every_draw(run):
    rows, draws = run.table("region_abundance"), run.draws("region_abundance").to_numpy()
    assert pd.isna(rows["group"][0]) and rows["region"][0] == "all"
    total, groups, regions = (
        draws[
            :, (rows["year"] == 2020) & (rows["group"].isna() == is_all) & ((rows["region"] == "all") == is_whole)
        ].sum(axis=1)
        for is_all, is_whole in ((True, True), (False, True), (True, False))
    )
    np.testing.assert_allclose([groups, regions], [total, total], rtol=1e-4)
    assert len(run.table("abundance_trend")) == 4 * 3 and "abundance_trend" in set(run.tables["trends"]["quantity"])


def test_a_fished_reach_keeps_what_was_seen_and_the_others_are_marked(run):
    reaches = run.tables["reaches"].fillna({"group": "", "remark": ""}).set_index(["group", "reach"]).loc[""]
    own, seen = reaches.loc[FIRST].query("year != 2021"), run.table("density", site="S0")
    np.testing.assert_allclose(own["mean"], seen["mean"], rtol=0.002)
    assert (own["remark"] == "fished").all() and (own["upper"] / own["lower"] < 1.3).all()
    assert (reaches.loc["R119", "remark"] == "outside the fished sites' cover").all()
    # Its cover is far beyond any site's, and the truth levels off.
    far = reaches.loc["R119"].query("year == 2020").iloc[0]
    assert far["lower"] < TRUTH[118, 1].sum() / REACHES.eval("length_m * width_m")[118] < far["upper"]
    assert not reaches.loc["R120", ["mean", "upper", "probability_of_fish"]].to_numpy().any()
    area = (REACHES["length_m"] * REACHES["width_m"]).to_numpy()[:119]
    unfished = reaches.query("year == 2020")[:119].assign(truth=TRUTH[:119, 1].sum(axis=1) / area).query("remark == ''")
    assert unfished["truth"].between(unfished["lower"], unfished["upper"]).mean() > 0.9
    assert np.corrcoef(np.log(unfished[["truth", "median"]]).T)[0, 1] > 0.7
    far = whole(run, region="far")["remark"].iloc[0]
    assert "no site here was ever fished; 100% of it is in water unlike" in far


def test_the_report_has_totals_and_a_map_in_which_names_stay_text(run, folder):
    page = (folder / "report.html").read_text()
    assert "every survey caught fish, so this assumes fish in all the listed water" in page and FIRST not in page
    shown = json.loads(re.search(r'id="map">(.*?)</script>', page)[1])
    assert shown["names"][0] == FIRST and [layer["name"] for layer in shown["layers"]] == ["all fish", "fry", "older"]
    assert not re.search(r'(src|href)="http', page)
    assert re.match(
        r"In 2022 its [\d.]+ km held [\d,]+ fish \(.*\), weighing",
        run.answers().set_index("topic")["text"]["Total: the whole river"],
    )
    assert "totals" in CalamineWorkbook.from_path(folder / "results.xlsx").sheet_names
    facts, _, shapes, columns = pyogrio.raw.read(folder / "map.geojson")
    last = run.tables["reaches"].query("year == 2022 and group == 'fry'")
    np.testing.assert_allclose(
        dict(zip(facts["fields"], columns, strict=True))["density_fry"], last["median"], atol=1e-6
    )
    assert len(shapes) == 120 and facts["geometry_type"] == "LineString"


def test_the_next_survey_goes_to_unfished_water_that_matters(run):
    best = run.tables["next_sites"]
    assert not set(best["reach"]) & {*TABLES["sites"]["reach"], "R120"}
    assert best["narrower_percent"].is_monotonic_increasing and "R119" in best["reach"][:3].tolist()


def test_each_stage_has_its_times(run):
    stages = pd.DataFrame(run.info["stages"]).T
    assert list(stages.index) == ["setup", "advi", "draws", "tables"] and stages["cpu_seconds"]["advi"] > 0
    assert stages["wall_seconds"].sum() == pytest.approx(run.info["seconds"], abs=0.5)


def test_a_saved_run_predicts_without_its_files(folder):
    found = tfp_salmonid.predict(folder, new_sites="elsewhere").table.query("quantity == 'expected_density'")
    assert (found["upper"] > 3 * found["lower"]).all() and len(found) == 3


def test_moments_give_a_lognormals_quantiles_whatever_the_pieces():
    draws, moments = (
        np.random.default_rng(0).lognormal([[-2.0], [1.0]], 0.5, (5000, 2, 1)).astype(np.float32),
        LogMoments(),
    )
    for piece in np.array_split(draws, 700):
        moments.add(piece)
    np.testing.assert_allclose(
        list(moments.quantiles().values()), np.quantile(draws, [0.5, 0.025, 0.975], axis=0), rtol=0.04
    )


@pytest.mark.slow
def test_validation_holds_out_sites_and_then_regions(folder):
    summary = tfp_salmonid.validate(folder, hold_out="sites", progress=False).summary.set_index(["held_out", "rule"])
    assert summary.loc[("sites", "model"), "crps"] < summary.loc[("sites", "other sites that year"), "crps"]
    assert summary.loc[("regions", "model"), "coverage"] > 0.85
    assert "In whole regions that it has not seen" in (folder / "report.html").read_text()
