"""Simulation-based calibration (Talts et al. 2018): python benchmarks/sbc.py STUDIES [MODEL...]

Each study's parameters are drawn from the priors. It is simulated as a crew would record it, read back, and fitted by
ADVI and then HMC. If all is right, each truth's rank among the draws is uniform. The plots go to runs/ranks/.
"""

import sys
import time
from dataclasses import replace

import numpy as np
import pandas as pd
from common import ROOT, verdict
from matplotlib.figure import Figure
from scipy import stats
from small_studies import SMALL
from threadpoolctl import threadpool_limits

import tfp_salmonid
from tfp_salmonid.config import Hmc
from tfp_salmonid.core.parts import analyse
from tfp_salmonid.core.quantities import with_effects
from tfp_salmonid.data.classes import LengthClasses
from tfp_salmonid.fitting.fitter import Fitter
from tfp_salmonid.formulas.priors import Prior
from tfp_salmonid.inference.mcmc import hmc
from tfp_salmonid.inference.mcmc.schedule import CHUNK
from tfp_salmonid.inference.runtime.checkpoints import Checkpoints
from tfp_salmonid.inference.runtime.monitor import Monitor
from tfp_salmonid.models.tagging.likelihood import segments
from tfp_salmonid.results.estimates import tidy

SETTINGS, CHUNKS, DRAWS, BINS = Hmc(chains=2, warmup=100), 10, 19, 10
_ROOM: dict[tuple, int] = {}


def padded(model) -> None:
    """Give every tagging study one shape, so that it compiles once. The added releases have no weight."""
    parts = []
    for kind, rows in model.segments.groupby(["ends", "steps"]):
        if len(rows) > _ROOM.get(kind, 0):
            _ROOM[kind] = int(1.6 * len(rows)) + 20
        parts += [rows.assign(weight=1.0), rows.iloc[[0] * (_ROOM[kind] - len(rows))].assign(weight=0.0)]
    rows = pd.concat(parts, ignore_index=True)
    rows = rows.iloc[np.lexsort((~rows["ends"], rows["steps"] > 0))].reset_index(drop=True)
    data = model.problem.data | segments.pack(model.design, rows) | {"unit_weight": rows["weight"].to_numpy()}
    model.problem = replace(model.problem, data=data, unit_block=np.zeros(len(rows), int))


def simulated(config: dict, seed: int) -> tuple[Fitter, pd.DataFrame]:
    tables = tfp_salmonid.simulate(config, seed=seed)
    truth, name = tables.pop("truth"), config["model"]
    plan = tfp_salmonid.Study(config, **tables)._setup
    design = plan.design
    if name == "removal":
        # The classes span just what the simulation does, whatever was caught.
        design = type(design)(plan.model, plan.config, design.tables, (), LengthClasses(np.arange(15, 210, 15), 15, 1))
    model = analyse(design)
    if name == "tagging":
        padded(model)
    return Fitter(model, seed, Monitor(), Checkpoints()), truth


def from_priors(usual: Fitter, rng: np.random.Generator) -> dict:
    """The truth and effects of a [simulate]. The simulation draws the random effects itself."""
    effects, priors = {}, usual.analysis.design.priors.used
    for rate in usual.rates.values():
        for label, prior in zip(rate.coords.get(f"{rate.name}_term", ()), rate.predictor.effect_priors, strict=True):
            effects[label] = prior.quantile(rng.random())
        # The design's list has these without their correlations between ages.
        priors = priors | {variable.name: prior for variable, prior in rate.predictor.prior_of.items()}

    def drawn(prior: Prior, size: int) -> list[float]:
        if prior.correlations:
            mean, root = prior.of_logs()
            return np.exp(mean + root @ rng.standard_normal(size)).tolist()
        return [prior.quantile(chance) for chance in rng.random(size)]

    variables = usual.target.layout.variables
    truth = {name: drawn(priors[name], variable.size) for name, variable in variables.items() if name in priors}
    return {"truth": truth, "effects": effects}


def ranks(fitter: Fitter, truth: pd.DataFrame, rng: np.random.Generator) -> tuple[pd.Series, int]:
    """Of every parameter, and of one cell of each derived quantity; and the number of divergences."""
    target, seed, model = fitter.target, fitter.seed, fitter.analysis
    chains = hmc.init(target, fitter.approximate(target, is_for_hmc=True).gaussian, SETTINGS, seed)
    chains = hmc.warm_up(target, chains, SETTINGS, seed, lambda trace: None)
    chains, trace = hmc.advance(target, chains, SETTINGS, seed, CHUNKS, lambda trace: None)
    points = np.concatenate(trace["point"][:, CHUNK - 1 :: CHUNK])[-DRAWS:]
    values = target.values(points, chains.geometry.centring)
    derived = model.derive(target, values, rng)
    draws, labels = with_effects({**values, **derived}, model.quantities, fitter.rates, target.problem.data)
    table = tidy(labels, lambda name: dict(enumerate(draws[name])))
    keys = [key for key in truth if key not in ("value", "unit", "remark")]
    found = {}
    for name, rows in truth.merge(table, on=keys).groupby("quantity", sort=False):
        is_parameter = name == "effect" or name in values
        for number, (_, row) in enumerate((rows if is_parameter else rows.iloc[[len(rows) // 2]]).iterrows()):
            gaps = row[list(range(DRAWS))].to_numpy(float) - row["value"]
            label = row["term"] if name == "effect" else name + f" {number}" * (is_parameter and len(rows) > 1)
            found[label] = np.sum(gaps < 0) + rng.integers(np.sum(gaps == 0) + 1)
    return pd.Series(found), int(trace["diverging"].sum())


def plot(counts: pd.DataFrame, model: str) -> None:
    rows, studies = -(-len(counts.columns) // 6), counts.iloc[:, 0].sum()
    figure = Figure((11, 0.5 + 1.15 * rows), layout="constrained")
    panels = figure.subplots(rows, 6, sharey=True, subplot_kw={"xticks": []}).ravel()
    for axes, (name, column) in zip(panels, counts.items(), strict=False):
        axes.axhspan(*stats.binom.interval(0.99, studies, 1 / BINS), color="0.88", linewidth=0)
        axes.bar(column.index, column, 0.9, color="#33658a")
        axes.set_title(name, fontsize=8)
    for axes in panels[len(counts.columns) :]:
        axes.remove()
    figure.suptitle(f"{model}: ranks of the truth in {studies} studies. 99% of bars should end in the grey band.")
    (ROOT / "runs" / "ranks").mkdir(parents=True, exist_ok=True)
    figure.savefig(ROOT / "runs" / "ranks" / f"{model}.png", dpi=80)


def main(model: str, studies: int) -> bool:
    config, found, divergences = SMALL[model], [], 0
    usual = simulated(config, 0)[0]
    for seed in range(1, studies + 1):
        started, rng = time.process_time(), np.random.default_rng([seed, 7])
        drawn = config | {"simulate": config["simulate"] | from_priors(usual, rng)}
        own, diverged = ranks(*simulated(drawn, seed), rng)
        found, divergences = [*found, own], divergences + diverged
        print(f"{model} {seed}: {time.process_time() - started:.1f} CPU s, {diverged} diverged", *own, flush=True)
    table = pd.DataFrame(found)
    counts = table.apply(lambda own: np.bincount(own.dropna().astype(int) * BINS // (DRAWS + 1), minlength=BINS))
    plot(counts, model)
    chances, covered = counts.apply(lambda own: stats.chisquare(own).pvalue), table.stack().between(1, DRAWS - 1).mean()
    figure = f"{len(chances)} quantities, least p {chances.min():.4f} ({chances.idxmin()})"
    print(f"{model}: 90% intervals hold {covered:.1%}; {divergences} divergences")
    return verdict(model, figure, chances.min() > 0.05 / len(chances), f"{0.05 / len(chances):.4f}")


if __name__ == "__main__":
    with threadpool_limits(1, "blas"):
        sys.exit(not all([main(model, int(sys.argv[1])) for model in sys.argv[2:] or SMALL]))
