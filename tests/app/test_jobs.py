"""Jobs that break off, resume, fail or go to a cluster. That is alike for all models, so they share a quick study."""

import re
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from filelock import FileLock
from test_runs import SETTINGS as COHORT

import tfp_salmonid
from tfp_salmonid import InputError, Study
from tfp_salmonid.screening import set_fits

SETTINGS = {
    "model": "removal",
    "options": {"components": 0},
    "screen": {"density": ["flow"], "capture": ["noise"]},
    "simulate": {"sites": 3, "years": 8, "passes": 3, "area_m2": 200, "effects": {"density:flow": 0.6}},
}


@pytest.fixture(scope="module")
def study_folder(tmp_path_factory):
    tfp_salmonid.simulate(SETTINGS, folder := tmp_path_factory.mktemp("study"), seed=7)
    return folder


@pytest.fixture(scope="module")
def finished(study_folder):
    return Study(study_folder / "config.toml").run(study_folder / "run", seed=1, progress=False)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.usefixtures("no_figures")
def test_a_cluster_that_loses_a_worker_gives_the_same_table(finished, study_folder, tmp_path):
    from distributed import LocalCluster

    settings = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster, ThreadPoolExecutor(1) as pool:
        study = Study(study_folder / "config.toml")
        running = pool.submit(study.screen, tmp_path, seed=1, progress=False, scheduler=cluster.scheduler_address)
        while not (running.done() or list(tmp_path.glob("checkpoints/set_*.npz"))):
            time.sleep(0.05)
        cluster.sync(cluster.workers[0].close, executor_wait=False)
        pd.testing.assert_frame_equal(running.result().screen, finished.screen)
        assert cluster.scheduler.task_prefixes["attempt"].state_counts["memory"] >= 4


@pytest.mark.usefixtures("no_figures")
def test_a_set_that_fails_does_not_stop_the_rest(finished, study_folder, monkeypatch):
    score_set = set_fits.score_set

    def failing(parent, chosen):
        if chosen.arrays["capture_mask"].any():
            raise np.linalg.LinAlgError("not positive definite")
        return score_set(parent, chosen)

    monkeypatch.setattr(set_fits, "score_set", failing)
    run = Study(study_folder / "config.toml").screen(seed=1, progress=False)
    assert run.screen["status"].tolist() == ["ok", "ok", *["failed: not positive definite"] * 2]
    assert run.info["screening"]["recommended"] == "density:flow"
    assert "failed: not positive definite" in run.report()


def interrupt(*arguments):
    raise KeyboardInterrupt


@pytest.mark.usefixtures("no_figures")
def test_a_broken_run_resumes_to_the_same_draws(finished, study_folder, salmonid, tmp_path, monkeypatch):
    folder = shutil.copytree(study_folder / "run", tmp_path / "run")
    chunks = sorted(folder.glob("checkpoints/hmc_*"), key=lambda path: int(path.name.split("_")[1]))
    lost = [*chunks[-3:], next(folder.glob("checkpoints/set_*")), folder / "posterior.nc"]
    for path in lost:
        path.unlink()
    chunks[-4].write_bytes(chunks[-4].read_bytes()[:100])
    kept = {path: path.stat().st_mtime_ns for path in chunks[:-4]}
    status, output = salmonid("run", study_folder / "config.toml", "--out", folder, "--resume")
    assert (status, "these have changed: seed" in output) == (2, True)
    resume = "run", study_folder / "config.toml", "--out", folder, "--resume", "--seed", 1
    monkeypatch.setattr("tfp_salmonid.fitting.kept_draws._QUICK_DIAGNOSIS", 10_000)
    monkeypatch.setattr("tfp_salmonid.app.workflow._PREVIEW_SECONDS", np.inf)
    with monkeypatch.context() as patch:
        patch.setattr("tfp_salmonid.app.saving.save", interrupt)
        assert salmonid(*resume)[0] == 130
    # What was summarised before the second break must not be summarised again.
    monkeypatch.setattr("tfp_salmonid.fitting.fitter.Fitter._derived", interrupt)
    assert salmonid(*resume)[0] == 0
    resumed = tfp_salmonid.load(folder)
    assert resumed.data.equals(finished.data)
    assert resumed.estimates.equals(tfp_salmonid.load(study_folder / "run").estimates)
    assert all(path.exists() for path in lost)
    assert not list(folder.glob("checkpoints/summary_*"))
    assert kept == {path: path.stat().st_mtime_ns for path in kept}


@pytest.mark.parametrize(("device", "message"), [("tpu", "sees no TPU"), ("npu", "'device' is 'npu'")])
def test_a_missing_device_is_refused_before_anything_is_written(study_folder, salmonid, tmp_path, device, message):
    status, output = salmonid("fit", study_folder / "config.toml", "--out", tmp_path / "run", "--device", device)
    assert (status, message in output, (tmp_path / "run").exists()) == (2, True, False)


def test_an_interrupted_extension_leaves_the_finished_run(finished, study_folder, tmp_path, monkeypatch):
    monkeypatch.setattr("tfp_salmonid.app.workflow._fit", interrupt)
    study, folder = Study(study_folder / "config.toml"), shutil.copytree(study_folder / "run", tmp_path / "run")
    for out in (folder, tmp_path / "new"):
        with pytest.raises(KeyboardInterrupt):
            study.run(out, seed=1, resume=True, progress=False)
    assert tfp_salmonid.load(folder).data.equals(finished.data)
    with pytest.raises(InputError, match="status 'interrupted'"):
        tfp_salmonid.load(tmp_path / "new")


def test_two_runs_cannot_share_a_folder(study_folder, salmonid, tmp_path):
    with FileLock(tmp_path / ".lock"):
        status, output = salmonid("fit", study_folder / "config.toml", "--out", tmp_path, "--overwrite")
    assert (status, "another run is writing there" in output) == (2, True)


@pytest.mark.parametrize(
    ("settings", "term"),
    [(SETTINGS, "density:flow"), pytest.param(COHORT, "growth:flow", marks=pytest.mark.slow)],
    ids=["removal", "cohort"],
)
def test_refits_and_hmc_confirm_the_ranking(settings, term):
    tables = tfp_salmonid.simulate(settings, seed=7)
    del tables["truth"]
    search = {"sets": [[term], []], "folds": 2, "leave_out": "year", "confirm": 2}
    hmc = {"warmup": 100, "draws": 100, "max_draws": 100}
    run = Study(settings | {"search": search, "hmc": hmc}, **tables).run(progress=False)
    real, none = run.screen.to_dict("records")
    assert (real["terms"], run.info["screening"]["folds_by"]) == (term, "year")
    assert none["kfold_diff"] == pytest.approx(none["elpd_diff"], abs=2 * none["diff_se"])
    # A hundred draws leave the size of this gap uncertain, but not its sign.
    assert none["elpd_loo_hmc"] - real["elpd_loo_hmc"] == pytest.approx(none["elpd_diff"], rel=0.9)
    assert real["elpd_psis_hmc"] == pytest.approx(run.loo()["elpd"], abs=2)
    # So few draws cannot pass, and then nothing may be claimed.
    assert not run.info["screening"]["ranking_held"]
    assert "not confirmed" in run.info["screening"]["confirmation"]


def test_a_failed_fit_says_so_everywhere(study_folder, salmonid, tmp_path):
    config = study_folder / "short.toml"
    config.write_text((study_folder / "config.toml").read_text() + "\n[hmc]\nwarmup = 40\nmax_draws = 20\n")
    status, output = salmonid("fit", config, "--out", tmp_path)
    failed = tfp_salmonid.load(tmp_path)
    assert status == 3
    assert "DIAGNOSTICS FAILED" in output
    assert "hmc.max_draws" in output
    assert not failed.passed
    assert failed.data["posterior"].attrs["diagnostics"] == "FAILED"
    assert all(set(table["diagnostics"]) == {"FAILED"} for table in (failed.estimates, *failed.tables.values()))
    assert "Do not rely on these results" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert salmonid("report", tmp_path)[0] == 3


def test_results_are_not_overwritten_unasked(finished, study_folder, salmonid):
    before = (study_folder / "run" / "run.json").read_bytes()
    status, output = salmonid("run", study_folder / "config.toml", "--out", study_folder / "run")
    assert status == 2
    assert "--overwrite" in output
    assert (study_folder / "run" / "run.json").read_bytes() == before


def test_bad_input_exits_2_and_writes_nothing(write_study, frames, salmonid, tmp_path):
    frames["fish"].loc[0, "length_mm"] = -1
    status, output = salmonid("fit", write_study(), "--out", tmp_path / "run")
    assert status == 2
    assert output.startswith("Error: fish.csv, row 2, column 'length_mm'")
    assert not (tmp_path / "run").exists()


def test_check_reports_the_data_without_tensorflow(write_study, frames):
    command = [sys.executable, "-X", "importtime", "-m", "tfp_salmonid", "check", write_study()]
    ended = subprocess.run(command, capture_output=True, text=True, check=True)
    assert f"Fish: {len(frames['fish'])} caught" in ended.stdout
    assert "Surveys: 5 at 2 sites" in ended.stdout
    assert f"Mean length: {frames['fish']['length_mm'].mean():.1f} mm" in ended.stdout
    assert not re.search("tensorflow|matplotlib|scipy", ended.stderr)
