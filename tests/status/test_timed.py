"""Timed surveys among full ones."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import tfp_salmonid
from tfp_salmonid import InputError, Study
from tfp_salmonid.backend import as_tensors

CONFIG = {"model": "removal", "options": {"groups": []}}


def mixed(seed=0):
    """Density falls 5% a year. From the sixth year most surveys are timed, and cover 25 m2 a minute.

    Four poor sites are only ever timed.
    """
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame([(site, year) for site in range(12) for year in range(10)], columns=["number", "time"])
    level = rng.normal(0, 0.3, 12) - 1.2 * (np.arange(12) >= 8)
    noise = rng.normal(0, 0.1, 10)[rows["time"]] + rng.normal(0, 0.15, 120)
    rows["density"] = 0.5 * np.exp(level[rows["number"]] + noise) * 0.95 ** rows["time"]
    is_timed = (rows["number"] >= 8) | (rows["time"] >= 5 + rows["number"] % 4)
    rows = rows.assign(site="S" + rows["number"].astype(str), date=(2001 + rows["time"]).astype(str) + "-09-01")
    rows = rows.assign(method=np.where(is_timed, "Timed", "depletion"), passes=np.where(is_timed, 1, 3))
    rows = rows.assign(
        minutes=np.where(is_timed, rng.choice([5, 10], 120), np.nan), area_m2=np.where(is_timed, np.nan, 400)
    )
    area = rows["area_m2"].fillna(25 * rows["minutes"] * rng.lognormal(0, 0.2, 120))
    left, passes = rng.poisson(rows["density"] * area), []
    for number in 1, 2, 3:
        left = left - (count := rng.binomial(left, 0.6))
        passes.append(rows.assign(count=count, **{"pass": number})[rows["passes"] >= number])
    surveys = rows[["site", "date", "passes", "area_m2", "method", "minutes"]]
    return rows, {"fish": pd.concat(passes)[["site", "date", "pass", "count"]], "surveys": surveys}


def test_a_timed_catch_is_of_the_area_covered():
    rows, tables = mixed()
    config = CONFIG | {"formulas": dict.fromkeys(("density", "capture", "timed_area"), "1")}
    analysis = Study(config, **tables)._analysis
    values = analysis.starts[0] | {
        f"typical_{k}": np.array([v]) for k, v in {"density": 0.3, "capture": 0.6, "timed_area": 20.0}.items()
    }
    values, data = as_tensors((values, dict(analysis.problem.data)))
    ours = analysis.joint.log_likelihood(analysis.joint.predictors(values, data), data).numpy()
    rows = analysis.design.keys.merge(rows).merge(tables["fish"].query("`pass` == 1"))
    timed, present = rows[rows["method"] == "Timed"], np.arange(600)[:, None]
    direct = stats.poisson.logpmf(present, 0.3 * 20 * timed["minutes"]) + stats.binom.logpmf(
        timed["count"], present, 0.6
    )
    np.testing.assert_allclose(ours[timed.index], special.logsumexp(direct, axis=0), atol=1e-8)


def test_a_change_of_method_is_no_trend(tmp_path):
    rows, tables = mixed()
    study = Study(CONFIG, **tables)
    assert (
        "from the 8 sites that also had full surveys" in " ".join(study.notes)
        and "Warnings" not in study.check().split("Formulas")[0]
    )
    run, truth = study.fit(tmp_path, method="advi", progress=False), rows.groupby("time")["density"].mean()
    realised = 100 * np.expm1(np.polyfit(truth.index, np.log(truth), 1)[0])
    assert run.table("typical_timed_area").eval("lower < 25 < upper").item()
    # HMC's interval has a margin of 2 points.
    assert run.table("realised_trend")["median"].item() == pytest.approx(realised, abs=2)
    assert run.table("typical_timed_area").eval("upper / lower").item() < 2.5 and run.passed
    both = run.table("density").merge(rows).query("method == 'Timed'")
    assert (
        both["density"].between(both["lower"], both["upper"]).mean() > 0.85
        and both["remark"].str.contains("timed").all()
    )
    forecast = tfp_salmonid.predict(tmp_path, years=1).table.query("quantity == 'total_catch'")
    assert 0.5 < forecast["median"].sum() / tables["fish"].query("date > '2010'")["count"].sum() < 2


def test_uncalibrated_or_untimed_surveys_are_named():
    rows, tables = mixed()
    is_kept = (rows["method"] == "Timed") == (rows["number"] >= 4)
    apart = {"surveys": tables["surveys"][is_kept], "fish": tables["fish"].merge(rows.loc[is_kept, ["site", "date"]])}
    assert "rests on the prior typical_timed_area" in " ".join(Study(CONFIG, **apart).notes)
    with pytest.raises(InputError, match="column 'minutes'"):
        Study(CONFIG, **tables | {"surveys": tables["surveys"].assign(minutes=np.nan)})
    without = Study(CONFIG, **tables | {"surveys": tables["surveys"].drop(columns="minutes")})
    assert "other methods than depletion" in without.check()
