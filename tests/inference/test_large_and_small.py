"""What keeps a large removal study linear in its data, and a small one quick to start."""

import os
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matrices import dense

import tfp_salmonid
from tfp_salmonid import InputError, Study
from tfp_salmonid.backend import as_tensors
from tfp_salmonid.config import Hmc
from tfp_salmonid.inference.density.target import Target
from tfp_salmonid.inference.linalg.curvature import curvature
from tfp_salmonid.inference.runtime import costs, devices
from tfp_salmonid.inference.runtime.monitor import Monitor
from tfp_salmonid.models.removal import data as removal_data

PLAIN = {"model": "removal", "options": {"components": 0}}
PLAN = {"years": 4, "passes": 3, "area_m2": 100, "effects": {"density:cover": 0.5}, "covariates": {"cover": "site"}}
SCREEN = {"screen": {"density": ["cover", "flow"]}}


def simulated(sites):
    tables = tfp_salmonid.simulate(PLAIN | SCREEN | {"simulate": PLAN | {"sites": sites}}, seed=1)
    surveys = tables["surveys"].sample(frac=0.7, random_state=0)
    return {
        "fish": tables["fish"].merge(surveys[["site", "date"]]),
        "surveys": surveys,
        "covariates": tables["covariates"],
    }


@pytest.fixture(scope="module")
def tables():
    return simulated(16)


def test_the_gradients_of_a_curvature_do_not_grow_with_the_sites(tables):
    few, many = (Target(Study(PLAIN, **each)._analysis.problem).layout for each in (tables, simulated(160)))
    assert many.clusters > 9 * few.clusters and costs.directions(many) == costs.directions(few) == 13


@pytest.mark.parametrize(
    "formulas",
    [
        {"density": ". + (1 | year) + (0 + flow | site) + s(year, site)"},
        {"density": "1 + (1 | site)", "capture": "1 + (1 | site)"},
    ],
)
def test_nesting_changes_neither_the_density_nor_its_curvature(tables, formulas, monkeypatch):
    nested = Study(PLAIN | {"formulas": formulas}, **tables)._analysis
    monkeypatch.setattr(removal_data, "_MANY_SITES", 1000)
    flat = Target(Study(PLAIN | {"formulas": formulas}, **tables)._analysis.problem)
    target, rng = Target(nested.problem), np.random.default_rng(0)
    layout = target.layout
    point, place = layout.flatten(nested.starts[0]) + rng.normal(0, 0.1, layout.size), np.zeros(layout.size, int)
    for name, index in flat.layout.index.items():
        place[index] = layout.index[name]
    assert layout.shared < 20 < flat.layout.shared
    points = point + 1e-6 * np.eye(layout.size + 1, layout.size, -1)
    theirs = flat.density(points[:, place], flat.layout.centred())
    assert target.density(point[None], layout.centred()).value[0] == pytest.approx(theirs.value[0])
    hessian = (theirs.gradient[0] - theirs.gradient[1:])[place] / 1e-6
    ours = dense(curvature(target, point[None], layout.centred()))
    np.testing.assert_allclose(ours[np.ix_(place, place)], hessian, rtol=1e-3, atol=0.02)


def test_nested_sites_are_screened_and_predicted_as_shared_ones_are(tables, monkeypatch):
    config = PLAIN | SCREEN | {"search": {"method": "all", "placebos": 20}}
    nested = Study(config, **tables).screen(progress=False)
    monkeypatch.setattr(removal_data, "_MANY_SITES", 1000)
    flat = Study(config, **tables).screen(progress=False)
    monkeypatch.undo()
    assert nested.info["screening"]["recommended"] == flat.info["screening"]["recommended"] == "density:cover"
    ours, theirs = (run.screen.set_index("terms").sort_index()[["elpd_loo", "elbo"]] for run in (nested, flat))
    np.testing.assert_allclose(ours - ours.mean(), theirs - theirs.mean(), atol=0.6)
    ours, theirs = (tfp_salmonid.predict(run, years=1).table.query("quantity == 'density'") for run in (nested, flat))
    np.testing.assert_allclose(ours["mean"], theirs["mean"], rtol=0.12)


@pytest.mark.parametrize("kernel", ["gaussian", "triweight"])
def test_surveys_with_other_lengths_share_one_shape_and_keep_their_density(kernel):
    rng, shapes = np.random.default_rng(0), []
    for longest in (150, 290):
        fish = pd.DataFrame({"site": "A", "date": "2020-08-15", "pass": [1, 1, 1, 2] * 20})
        fish["length_mm"] = np.append(rng.uniform(50, longest, 78).round(), [np.nan] * 2)
        model = Study({"model": "removal", "options": {"components": 2, "kernel": kernel}}, fish=fish)._analysis
        target = Target(model.problem)
        point = target.layout.flatten(model.starts[0]) + rng.normal(0, 0.3, target.layout.size)
        point, centring = as_tensors((point, target.layout.centred()))
        padded, plain = (
            target.graphs.parts.uncompiled(point, centring, data).total() for data in (target.density_data, target.data)
        )
        np.testing.assert_allclose(padded.value, plain.value, rtol=1e-9)
        np.testing.assert_allclose(padded.gradient, plain.gradient, atol=1e-7)
        shapes.append((model.joint, target.density_data["catch"].shape, target.data["catch"].shape))
    assert shapes[0][:2] == shapes[1][:2] and shapes[0][2] != shapes[1][2]


SCRIPT = """
import sys, numpy as np, pandas as pd, tfp_salmonid
from tfp_salmonid.inference.density.target import Graphs, Target
traced, terms = [], Graphs.terms
Graphs.terms = lambda *arguments: traced.append(1) or terms(*arguments)
class Own(tfp_salmonid.Removal): pass
for prior, model, first in eval(sys.argv[1]):
    fish = pd.DataFrame({"site": "A", "date": "2020-08-15", "pass": [1, 2], "count": [first, 20]})
    config = {"model": "removal", "priors": {"typical_capture": prior}}
    target = Target(tfp_salmonid.Study(config, model=model, fish=fish)._analysis.problem)
    point, before = np.ones((1, target.layout.size)), len(traced)
    value = target.density(point, target.layout.centred()).value[0]
    was_traced = len(traced) > before
    arguments = tfp_salmonid.backend.as_tensors((point[0], target.layout.centred()))
    exact = target.graphs.parts.uncompiled(*arguments, target.data)
    print(was_traced, np.isclose(value, exact.total().value), end=" ")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cache is only for Linux")
def test_a_kept_trace_serves_other_catches_but_no_other_model(tmp_path):
    def traced(cases):
        environment = os.environ | {"SALMONID_CACHE": str(tmp_path), "TF_XLA_FLAGS": "", "TF_USE_LEGACY_KERAS": "1"}
        done = subprocess.run([sys.executable, "-c", SCRIPT, cases], env=environment, capture_output=True, text=True)
        words = done.stdout.split()
        assert set(words[1::2]) == {"True"}, done.stderr
        return [word == "True" for word in words[::2]]

    assert traced("[('beta(3, 2)', None, 50), ('beta(3, 2)', Own, 50), ('beta(4, 2)', None, 50)]") == [True] * 3
    _, later = sorted(tmp_path.glob("*/trace_*"), key=lambda path: path.stat().st_mtime)
    later.write_bytes(later.read_bytes()[:-1] + b"?")
    cases = "[('beta(3, 2)', None, 90), ('beta(3, 2)', Own, 50), ('beta(4, 2)', None, 50), ('beta(3.001, 2)', None, 9)]"
    assert traced(cases) == [False, True, True, True]


@pytest.mark.skipif(sys.platform != "linux", reason="the cache is only for Linux")
def test_a_second_fit_compiles_nothing(tmp_path):
    code = """
import pandas as pd, tfp_salmonid
fish = pd.DataFrame({"site": "A", "date": "2020-08-01", "pass": [1, 2, 3], "count": [50, 20, 9]})
tfp_salmonid.Study({"model": "removal"}, fish=fish).fit(progress=False)
"""
    environment, entries = os.environ | {"SALMONID_CACHE": str(tmp_path), "TF_XLA_FLAGS": ""}, []
    for _ in range(2):
        subprocess.run([sys.executable, "-c", code], env=environment, check=True)
        entries.append(sorted(tmp_path.glob("*/xla_compile_cache*")))
    assert len(entries[0]) > 2 and entries[1] == entries[0]
    # Such names are numbered in an order that changes, and so would match only by luck.
    assert not any(re.search(rb"\w/_\d+/_\d", entry.read_bytes()) for entry in entries[0])


def test_a_fit_that_cannot_fit_in_memory_is_refused_before_it_starts(tables, tmp_path, monkeypatch):
    target = Target(Study(PLAIN, **tables)._analysis.problem)
    assert (
        costs.memory(target, 1, 0) < costs.memory(target, 3, 0) < costs.memory(target, 3, 2000) < costs.machine_memory()
    )
    monkeypatch.setattr(costs, "machine_memory", lambda: 1e9)
    with pytest.raises(InputError, match=r"needs about 1\.\d GB of memory, and there is 1\.0 GB\. Split"):
        Study(PLAIN, **tables).fit(tmp_path)
    assert not list(tmp_path.glob("checkpoints/*"))


def test_chains_that_a_device_cannot_hold_are_refused(tables):
    target, settings = Target(Study(PLAIN, **tables)._analysis.problem), Hmc(chains=64, device="gpu")
    needed = costs.device_memory(target, 64)
    assert 10 < (needed - costs._WORKSPACE) / (costs.device_memory(target, 1) - costs._WORKSPACE) < 64
    assert devices.memory("tpu") == np.inf
    costs.refuse_oversized_chains(needed, needed, settings)
    with pytest.raises(InputError, match=r"64 chains need about .* on each GPU.* Lower hmc\.chains"):
        costs.refuse_oversized_chains(needed, needed / 2, settings)


def test_the_bar_gives_no_time_left_once_it_has_overrun():
    with Monitor().stage("ADVI") as stage:
        (task,) = stage._progress.tasks
        stage.work(30, 100)
        stage.advance(1, "a step")
        assert (task.completed, task.total) == (30, 100)
        stage.work(80, 100)
        assert task.time_remaining is None and not task.finished
    assert task.finished
