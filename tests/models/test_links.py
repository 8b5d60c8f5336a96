"""Tagged fish at many sites, which move only between those that are linked."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from test_tagging import BRUTE_FORCE, by_fish, rates_of, some_values

import tfp_salmonid
from tfp_salmonid import InputError, Study
from tfp_salmonid.backend import as_tensors
from tfp_salmonid.inference.density.target import Target

SITES = [f"S{number:02}" for number in range(1, 13)]
# Ten reaches of one river, and a pair of ponds.
LINKS = [list(pair) for pair in (*pairwise(SITES[:10]), SITES[10:])]
PLAN = {
    "sites": 12,
    "years": 4,
    "seasons": 2,
    "fish": 500,
    "truth": {"typical_movement": 0.025, "typical_capture": 0.4},
}
FORMULAS = {"survival": "1 + (1 | site)", "growth": "1", "spread": "1", "capture": "1"}


@pytest.fixture(scope="module")
def fish():
    config = {"model": "tagging", "options": {"links": LINKS}, "formulas": FORMULAS, "simulate": PLAN}
    fish = tfp_salmonid.simulate(config, seed=2)["fish"][["tag", "site", "date", "occasion", "season", "length_mm"]]
    unmeasured = fish["tag"].duplicated() & (np.random.default_rng(0).random(len(fish)) < 0.2)
    return fish.assign(length_mm=fish["length_mm"].mask(unmeasured))


def study(fish, **options):
    return Study({"model": "tagging", "formulas": FORMULAS, "options": options}, fish=fish)


def test_by_default_many_sites_are_linked_where_a_fish_moved(fish):
    design, steps = study(fish)._design, fish.assign(last=fish.groupby("tag")["site"].shift()).dropna(subset="last")
    seen = {frozenset(pair) for pair in zip(steps["last"], steps["site"], strict=True) if pair[0] != pair[1]}
    assert {frozenset((SITES[a], SITES[b])) for a, b in np.argwhere(design.allowed) if a != b} == seen
    assert any(f"within the {len(seen)} pairs" in note for note in design.notes)
    assert study(fish, links="all")._design.allowed.all()
    assert study(fish[fish["site"] < "S08"])._design.allowed.all()


def test_a_move_that_the_links_cannot_give_is_refused(fish):
    with pytest.raises(InputError, match=r"column 'site'.* cannot be reached .* options\.links"):
        study(fish, links=LINKS[-1:])
    with pytest.raises(InputError, match=r"options\.links: there is no site 'S13'"):
        study(fish, links=[["S01", "S13"]])


def test_following_only_the_sites_nearby_equals_brute_force_over_all(fish):
    model = study(fish, links=LINKS)._analysis
    assert model.problem.data["segments"].trellis.cell.size < 4 * model.segments["steps"].sum()
    values = some_values(model, 0)
    ours, vital = by_fish(model, values), rates_of(model, values)
    assert ((vital.movement > 0) == model.design.allowed).all()
    missed = model.segments.query("steps > 0").sort_values("steps")["fish"].unique()
    rows = model.design.captures
    moved = rows.loc[rows.groupby("fish")["s"].transform("nunique") > 1, "fish"].unique()
    chosen = [*missed[-12:], *moved[:12]]
    exact = [BRUTE_FORCE(model.design, vital, number, mesh_mm=3.0) for number in chosen]
    np.testing.assert_allclose(ours[chosen], exact, atol=0.01)


def test_sites_that_are_not_tied_are_independent(fish):
    model = study(fish, links=LINKS)._analysis
    target = Target(replace(model.problem, uses_float32=False))
    layout, ties = target.layout, model.problem.block_ties
    assert ties.tolist() == [0] * 10 + [1] * 2
    points = np.tile(layout.flatten(some_values(model, 0)), (2, 1))
    points[1, 10 * layout.width : layout.local] += 0.5
    arguments = (as_tensors((point, layout.centred())) for point in points)
    before, after = (target.graphs.parts.uncompiled(*own, target.data).by_block.numpy() for own in arguments)
    np.testing.assert_allclose(before[:10], after[:10], atol=1e-6)
    assert np.abs(after - before)[10:].min() > 0.01


def test_a_run_with_links_reports_and_predicts(fish, tmp_path):
    run = study(fish).fit(tmp_path, method="advi", progress=False)
    moves = run.table("movement")
    np.testing.assert_allclose(moves.groupby(["season", "site"])["mean"].sum(), 1, atol=1e-5)
    assert len(moves) < 2 * 12 * 4 and 0.01 < moves.query("site != to")["mean"].median() < 0.08
    fitted = run.table("annual_survival").set_index("site")["mean"]
    predicted = tfp_salmonid.predict(tmp_path, years=2).table.query("quantity == 'annual_survival'")
    np.testing.assert_allclose(predicted.groupby("site")["mean"].mean()[fitted.index], fitted, atol=0.02)
