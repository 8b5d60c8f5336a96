import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=30, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")

os.environ.setdefault("SALMONID_CACHE", "off")
# The tests' fits are short, so they gain by quick compiling, although its code is slower.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1")

ROOT = Path(__file__).parent.parent


def pytest_collection_modifyitems(items):
    """The slowest files start first, so that one core is not left with one of them at the end."""
    items.sort(key=lambda item: item.path.stem not in ("test_manual", "test_notebooks", "test_public", "test_runs"))


@pytest.fixture
def no_figures(monkeypatch):
    """A report's figures take longer to draw than a small fit takes."""
    monkeypatch.setattr(
        "tfp_salmonid.report.page.sections",
        lambda run, model: {"status": [], "river": [], "model": [], "screening": [], "computation": []},
    )


@pytest.fixture
def salmonid(monkeypatch, capsys):
    """Runs the command in this process, and gives its exit status and output."""
    from tfp_salmonid.app import cli

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["salmonid", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            cli.main()
        return ended.value.code, "".join(capsys.readouterr())

    return call


@pytest.fixture(scope="session")
def field_data():
    folder = Path(os.environ.get("SALMONID_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"no field data at {folder}; set SALMONID_DATA")
    return folder


@pytest.fixture
def frames():
    """Two sites by three years, made without the package. Site B was not fished in 2002."""
    rng = np.random.default_rng(4)
    surveys = pd.DataFrame(
        {
            "site": ["A", "A", "A", "B", "B"],
            "date": ["2001-09-14", "2002-09-20", "2003-09-15", "2001-09-25", "2003-10-02"],
            "passes": [2, 3, 1, 2, 2],
            "area_m2": [300.0, 310.0, 290.0, 150.5, 160.0],
        }
    )
    fish = pd.DataFrame(
        [
            (survey.site, survey.date, number, round(rng.normal(mean, 0.1 * mean)))
            for survey in surveys.itertuples()
            for number in range(1, survey.passes + 1)
            for mean, count in ((70, 12), (130, 6), (180, 3))
            for _ in range(count // number)
        ],
        columns=["site", "date", "pass", "length_mm"],
    )
    days = pd.date_range("1996-01-01", "2003-12-31")
    celsius = 10 - 7 * np.cos(2 * np.pi * (days.day_of_year - 20) / 365) + rng.normal(0, 1, len(days))
    environment = pd.DataFrame({"date": days.strftime("%Y-%m-%d"), "temperature_c": celsius.round(2)})
    covariates = pd.MultiIndex.from_product([["A", "B"], range(1996, 2004)], names=["site", "year"]).to_frame(
        index=False
    )
    covariates["flow"] = rng.uniform(1, 5, len(covariates)).round(2)
    return {"fish": fish, "surveys": surveys, "environment": environment, "covariates": covariates}


@pytest.fixture
def write_study(tmp_path, frames):
    """Write the frames as files, and return the path of a config for them."""

    def write(settings="", **sources):
        lines = ['model = "cohort"', "[data]"]
        for name, frame in frames.items():
            frame.to_csv(tmp_path / f"{name}.csv", index=False)
            lines.append(f'{name} = {{ path = "{name}.csv"{", " + sources[name] if name in sources else ""} }}')
        (tmp_path / "study.toml").write_text("\n".join([*lines, settings]), encoding="utf-8")
        return tmp_path / "study.toml"

    return write
