"""The term space(), against the dense Gaussian process that it stands for."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tfp_salmonid
from tfp_salmonid import Study
from tfp_salmonid.backend import as_tensors, tf
from tfp_salmonid.core.synthetic_river import network
from tfp_salmonid.formulas.terms.random import NewCells

RNG = np.random.default_rng(1)
REACHES = network(60, RNG).drop(columns="parent")
SITES = REACHES[["reach", "latitude", "longitude"]].assign(site="S" + REACHES["reach"])
FISHED, DRAWS = SITES["site"].to_numpy()[:36:3], 3000


def rate_of(formula="space(site)", has_network=True, stages=("all",)):
    fish = pd.MultiIndex.from_product([FISHED, ["2020-09-01", "2021-09-01"], stages], names=["site", "date", "stage"])
    fish = fish.to_frame(index=False).assign(count=20, **{"pass": 1})
    surveys = fish[["site", "date"]].drop_duplicates().assign(passes=1, area_m2=100)
    config = {"model": "removal", "options": {"groups": ["stage"]}, "formulas": {"density": formula}}
    tables = {"reaches": REACHES} if has_network else {}
    return Study(config, fish=fish, surveys=surveys, sites=SITES, **tables)._design.rates["density"]


def predicted(rate, sites, range_km, weights=None):
    draws = {"typical_density": np.ones((DRAWS, 1)), "density_sd_space": np.full((DRAWS, 1), 0.8)}
    draws |= {"density_range_km": np.full(DRAWS, range_km)}
    draws |= {} if weights is None else {"density_by_space": np.tile(weights, (DRAWS, 1, 1))}
    cells = {
        "site": np.array(sites, object)[None, :, None],
        "year": np.array([[[2020]]]),
        "group": np.array([[["all"]]], object),
    }
    return rate.anew((), NewCells(cells, draws, DRAWS, lambda name: np.random.default_rng(0)))[None][..., 0]


def centred(rate, range_km):
    """The covariance of the field at all 60 places, less its mean over the fished ones."""
    every, is_fished = np.arange(60), SITES["site"].isin(FISHED).to_numpy()
    less_mean = np.eye(60) - is_fished / is_fished.sum()
    return less_mean @ (
        0.64 * np.exp(-rate.grid.river.distances.between(every, every) / range_km)
    ) @ less_mean.T, is_fished


@pytest.mark.parametrize("has_network", [True, False])
def test_given_its_values_at_the_sites_it_is_kriged_elsewhere(has_network):
    rate = rate_of(has_network=has_network)
    (covariance, at), found = centred(rate, 2.0), predicted(rate, SITES["site"], 2.0, RNG.normal(0, 0.6, (11, 1)))
    assert not found[:, at].std(axis=0).round(9).any()
    pull = covariance[np.ix_(~at, at)] @ np.linalg.pinv(covariance[np.ix_(at, at)], 1e-9)
    np.testing.assert_allclose(found[:, ~at].mean(axis=0), pull @ found[0, at], atol=0.05)
    left = covariance[np.ix_(~at, ~at)] - pull @ covariance[np.ix_(at, ~at)]
    np.testing.assert_allclose(np.cov(found[:, ~at].T), left, atol=0.09)


@pytest.mark.parametrize("range_km", [0.3, 1.5, 10])
def test_before_any_data_it_has_the_exponential_covariance(range_km):
    rate = rate_of()
    expected, found = centred(rate, range_km)[0], predicted(rate, [*SITES["site"], "unknown"], range_km)
    assert np.abs(np.cov(found[:, :60].T) - expected).mean() < 0.025
    assert found[:, :60].var(axis=0).mean() == pytest.approx(np.diag(expected).mean(), rel=0.05)
    assert found[:, 60].std() == pytest.approx(0.8, rel=0.05)


def test_a_field_for_each_year_and_group_is_predicted_as_it_is_fitted():
    rate = rate_of("space(site) + space(site, year)", stages=("fry", "older"))
    values = {variable.name: RNG.uniform(0.5, 2, (3, *variable.shape)) for variable in rate.predictor.variables}
    cells = {name: rate.grid.frame[name].to_numpy().reshape(1, *rate.grid.shape) for name in ("site", "year", "group")}
    found = rate.anew((), NewCells(cells, values, 3, lambda name: RNG))[None]
    np.testing.assert_allclose(found, rate.predictor.value(*as_tensors((values, rate.arrays))))
    assert np.ptp(found[0, :2], axis=0).all() and "density_range_km_year" in values


def test_a_common_ar1_has_the_density_of_its_recursion():
    (effect,), weights = rate_of("ar1(year)").predictor.random, RNG.normal(size=2)
    series = effect.by_level(as_tensors({effect.variable.name: weights}), {}).numpy()
    prior = effect.weights(
        as_tensors({effect.sd.name: np.array(0.7), "density_correlation_year": np.array(0.6)}), tf.float64
    )
    covariance = 0.49 * np.array([[1, 0.6], [0.6, 1]])
    assert float(prior.log_prob(weights)) == pytest.approx(
        stats.multivariate_normal.logpdf(series, cov=covariance), abs=1e-5
    )
    drawn = effect.by_level({effect.variable.name: prior.sample(20_000, seed=(1, 2))}, {})
    np.testing.assert_allclose(np.cov(drawn.numpy().T), covariance, atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "rate"), [("cohort", "growth"), ("tagging", "survival"), ("length_at_age", "juvenile")]
)
def test_any_rate_may_have_it(model, rate):
    tables = tfp_salmonid.simulate({"model": model, "simulate": {"sites": 4, "years": 4, "fish": 100}})
    sites = SITES[:4][["latitude", "longitude"]].assign(site=np.unique(tables["fish"]["site"]))
    del tables["truth"]
    study = Study({"model": model, "formulas": {rate: ". + space(site)"}}, **tables, sites=sites)
    assert f"{rate}_range_km" in study.initial_values()
    assert (tfp_salmonid.check_model(study).dropna().eval("error <= limit")).all()
