"""What keeps a long run safe: work saved between moves, and draws that need not fit in memory."""

import errno
import re
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from test_engine import BLOCKS, WIDTH, Regression, Y

from tfp_salmonid.backend import tf
from tfp_salmonid.core.quantities import Quantity
from tfp_salmonid.errors import plain_disk_errors
from tfp_salmonid.inference.density.problem import Problem
from tfp_salmonid.inference.density.target import Target
from tfp_salmonid.inference.runtime.checkpoints import Checkpoints
from tfp_salmonid.inference.runtime.monitor import Monitor
from tfp_salmonid.inference.vi import multistart
from tfp_salmonid.results.estimates import estimates_table


def test_advi_ends_the_same_if_it_is_reloaded_after_every_move(tmp_path):
    target = Target(Problem(Regression(), {"y": Y}, np.repeat(np.arange(BLOCKS), WIDTH)))
    starts = [{"line": np.full(2, x), "sd": 1 + x, "effect": np.zeros((BLOCKS, WIDTH))} for x in (0.0, 3.0)]
    restarts, saved = [{"effect": np.ones((BLOCKS, WIDTH))}], Checkpoints(tmp_path)

    def ending(between):
        standing = multistart.Multistart()
        while following := multistart.step(target, standing, starts, restarts, 0, lambda state: None):
            standing = between(following)
        return standing

    def reloaded(standing):
        saved.save("contest", standing.arrays())
        return multistart.Multistart.of(saved.load("contest"))

    unbroken = ending(lambda standing: standing)
    # Both starts lead to one solution, which is followed only once.
    assert (unbroken.states[0].converged, unbroken.restarts_made, len(unbroken.states)) == (True, 1, 1)
    np.testing.assert_equal(ending(reloaded).arrays(), unbroken.arrays())


def test_draws_are_joined_summarised_and_saved_without_a_copy_in_memory(tmp_path):
    store, rng = Checkpoints(tmp_path / "checkpoints"), np.random.default_rng(0)
    half = store.scratch((4, 2500, 1000))
    for chain in half:
        chain[:] = rng.normal(np.arange(1000), 2, chain.shape)
    quantities = {"density": Quantity({"site": list(range(1000))}, ("site",))}
    xr.Dataset({"x": ("x", [1.0])}).to_netcdf(tmp_path / "imports.nc", engine="h5netcdf")
    tracemalloc.start()
    draws = store.joined(half, half)
    table = estimates_table({"density": draws}, quantities, {})
    tree = xr.DataTree.from_dict({"posterior": xr.Dataset({"density": (("chain", "draw", "site"), draws)})})
    tree.to_netcdf(tmp_path / "posterior.nc", engine="h5netcdf")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < draws.nbytes / 4
    assert table["mean"].to_numpy() == pytest.approx(np.arange(1000), abs=0.1)
    assert (table["upper"] - table["lower"]).to_numpy() == pytest.approx(2 * 2 * 1.96, abs=0.4)
    assert not list((tmp_path / "checkpoints").iterdir())


@pytest.mark.parametrize(("wait", "expected"), [(0, [1]), (2.5, [3]), (4.5, [])])
def test_a_later_task_is_done_once_when_it_is_due_and_never_after_its_block(monkeypatch, wait, expected):
    monitor, done, start = Monitor(), [], time.monotonic()
    with monitor.stage("HMC") as stage:
        monkeypatch.setattr(time, "monotonic", lambda: start + stage.done)
        with monitor.later(start + wait, lambda: done.append(stage.done)):
            for _ in range(4):
                stage.advance()
        stage.advance()
    assert done == expected


def test_a_full_disk_leaves_the_last_checkpoint_whole(tmp_path):
    saved = Checkpoints(tmp_path)
    saved.save("state", {"x": np.arange(3)})
    (tmp_path / "state.part").symlink_to("/dev/full")
    with pytest.raises(OSError, match=str(errno.ENOSPC)):
        saved.save("state", {"x": np.arange(100_000)})
    assert saved.load("state")["x"].tolist() == [0, 1, 2]
    assert [path.name for path in tmp_path.iterdir()] == ["state.npz"]


def test_tensorflow_s_report_of_a_full_disk_becomes_the_system_s():
    with pytest.raises(OSError, match=str(errno.ENOSPC)), plain_disk_errors():
        tf.io.write_file("/dev/full", "x" * 100_000)


@pytest.mark.skipif(sys.platform != "linux", reason="it reads the process's memory from /proc")
def test_draws_on_disk_leave_memory_and_lose_nothing(tmp_path):
    def mapped_kilobytes():
        return sum(map(int, re.findall(r"Rss(?:File|Shmem):\s+(\d+)", Path("/proc/self/status").read_text())))

    store = Checkpoints(tmp_path / "checkpoints")
    draws = store.scratch((100, 250_000))
    draws[:] = np.arange(100)[:, None]
    before, deadline = mapped_kilobytes(), time.monotonic() + 60
    with store.keeping_scratch_on_disk():
        while mapped_kilobytes() > before - 90_000 and time.monotonic() < deadline:
            time.sleep(0.05)
    assert mapped_kilobytes() < before - 90_000
    assert (draws == np.arange(100)[:, None]).all()
