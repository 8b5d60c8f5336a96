"""Posteriors with two peaks that HMC cannot cross."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special, stats

from tfp_salmonid.backend import tf, tfd
from tfp_salmonid.config import Hmc
from tfp_salmonid.fitting.fitter import Fitter
from tfp_salmonid.fitting.sampling import _better_start
from tfp_salmonid.formulas.priors import POSITIVE
from tfp_salmonid.inference.density.problem import Joint, Problem, Variable
from tfp_salmonid.inference.density.target import Target
from tfp_salmonid.inference.mcmc import diagnostics, hmc, modes
from tfp_salmonid.inference.runtime.checkpoints import Checkpoints
from tfp_salmonid.inference.runtime.monitor import Monitor
from tfp_salmonid.inference.vi import advi

# Each block's effect is seen only through the square of its distance from a pivot. Tied pairs pull together.
PIVOTS = np.linspace(-0.5, 0.5, 8)
Y, NOISE = np.full(8, 1.0), 0.08


@dataclass(frozen=True)
class Squares(Joint):
    variables = (
        Variable("sd", (), (), POSITIVE, (0.2,)),
        Variable("effect", ("block", "cell"), (8, 2), (-np.inf, np.inf), scale="sd", local=True),
    )

    def priors(self, dtype):
        sd = yield tfd.LogNormal(tf.zeros([], dtype), 0.2, name="sd")
        effect = tfd.Normal(tf.zeros((8, 2), dtype), sd[..., None, None])
        return {"effect": (yield tfd.Independent(effect, 2, name="effect"))}

    def predictors(self, values, data):
        own = values["effect"][..., :1]
        return tf.concat([own, tf.gather(own, np.arange(8) ^ 1, axis=-2)], -1)

    def observations(self, predictors, data):
        own, partner = tf.unstack(predictors, axis=-1)
        apart = tfd.Normal(data["pull"] * (own - partner), 1)
        return {"y": tfd.Normal((own - data["pivot"]) ** 2, NOISE), "zero": apart}


def chance_of_the_upper_peak(pull):
    log_sd, effect = np.linspace(-1, 1, 101)[:, None, None], np.linspace(-2.5, 2.5, 1001)
    likelihood = stats.norm.pdf(Y[:, None], (effect - PIVOTS[:, None]) ** 2, NOISE)
    alone = stats.norm.pdf(effect, 0, np.exp(log_sd)) * likelihood
    joint = alone * (alone[:, np.arange(8) ^ 1] @ np.exp(-((pull * (effect[:, None] - effect)) ** 2)))
    weights = special.softmax(stats.norm.logpdf(log_sd.ravel(), 0, 0.2) + np.log(joint.sum(-1))[:, ::2].sum(-1))
    return weights @ ((joint * (effect > PIVOTS[:, None])).sum(-1) / joint.sum(-1))


@pytest.mark.parametrize(
    ("sampler", "axes", "chains", "ties"),
    [
        ("blocks", 2, 4, None),
        ("static", 1, 4, np.int32(np.arange(8) // 2)),
        ("nuts", 2, 4, None),
        ("lockstep", 2, 16, None),
        ("lockstep", 2, 16, np.int32(np.arange(8) // 4)),
    ],
)
def test_each_peak_gets_its_exact_share_of_the_draws(monkeypatch, sampler, axes, chains, ties):
    # A wide block keeps fewer axes than it has variables.
    monkeypatch.setattr(modes, "AXES", axes)
    data = {"y": Y, "pivot": PIVOTS, "zero": 0 * Y, "pull": np.array(0.0 if ties is None else 0.5)}
    target = Target(Problem(Squares(), data, np.arange(8), has_several_modes=True, block_ties=ties))
    start = target.layout.flatten({"sd": 1.0, "effect": np.column_stack([PIVOTS + 1, np.zeros(8)])})
    fit = advi.run(target, advi.init(target, start, 0, [1.0]), 0).gaussian
    settings = Hmc(sampler=sampler, warmup=100, chains=chains)
    state = hmc.warm_up(target, hmc.init(target, fit, settings, 0), settings, 0, lambda trace: None)
    state, trace = hmc.advance(target, state, settings, 0, 400 // chains, lambda trace: None)
    effects = target.values(np.concatenate(trace["point"]), state.geometry.centring)["effect"][..., 0]
    assert (effects > PIVOTS).mean(axis=0) == pytest.approx(chance_of_the_upper_peak(data["pull"]), abs=0.03)
    assert diagnostics.mixing(effects.reshape(4, -1, 8)).r_hat.max() < 1.01


@dataclass(frozen=True)
class Root(Joint):
    """The square of x is 1, and its prior favours +1 over -1 by 8 in log odds."""

    variables = (Variable("x", (), (), (-np.inf, np.inf), (0.5,)),)

    def priors(self, dtype):
        return {"x": (yield tfd.Normal(tf.ones([], dtype), 0.5, name="x"))}

    def observations(self, predictors, data):
        return {"y": tfd.Normal(predictors[..., 0] ** 2, NOISE)}

    def predictors(self, values, data):
        return values["x"][..., None, None]


@pytest.mark.parametrize(("first", "chains", "moves"), [(-1, [-1, -1, -1, 1], True), (1, [1, 1, 1, -1], False)])
def test_chains_begin_again_only_from_a_more_probable_solution(first, chains, moves):
    model = SimpleNamespace(problem=Problem(Root(), {"y": Y[:1]}, np.zeros(1, int)), disagreement=lambda *both: None)
    model.design, model.compared = SimpleNamespace(rates={}), lambda target, optimum: optimum.mean
    fitter, settings = Fitter(model, 0, Monitor(), Checkpoints()), Hmc()
    start = advi.run(fitter.target, advi.init(fitter.target, np.array([first], float), 0, [1.0]), 0).gaussian
    trace = {"point": np.random.default_rng(0).normal(np.reshape(chains, (4, 1, 1)), 0.04, (4, 200, 1))}
    better = _better_start(fitter, fitter.target, start, hmc.init(fitter.target, start, settings, 0), trace, settings)
    assert (better or start).mean == pytest.approx([1], abs=0.02)
    assert [float(warning.split()[4]) for warning in fitter.warnings] == pytest.approx([8] * moves, abs=0.2)
