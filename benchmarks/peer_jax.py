"""The summed-out cohort density, written again in JAX, for NumPyro's NUTS and for nutpie. peers.py runs this."""

import json
import os
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax.flatten_util import ravel_pytree
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import constrain_fn, potential_energy, unconstrain_fn

numpyro.enable_x64()
PEER, FOLDER = sys.argv[1], Path(sys.argv[2])
DATA, STARTS = (dict(np.load(FOLDER / f"{name}.npz")) for name in ("data", "starts"))
PRIORS = json.loads((FOLDER / "priors.json").read_text())
CHAINS, DRAWS = 2, int(os.environ.get("PEER_DRAWS", 1000))
# The data say little about these effects, so they are non-centred.
WEAK = ("emergence_by_site_year", "capture_slope_by_site")
# The data fix the sum of each of these and the levels above it. Sampling that sum removes a ridge.
# Growth by site and year is left out, since centring it slows the growth exponent.
CENTRES = {
    "growth_by_site": lambda v: jnp.log(v["typical_growth"]),
    "recruitment_by_site": lambda v: jnp.log(v["typical_recruitment"]),
    "recruitment_by_site_year": lambda v: jnp.log(v["typical_recruitment"]) + v["recruitment_by_site"][:, None],
    "survival_by_site_year": lambda v: jnp.log(v["typical_survival"]),
    "spread_by_site": lambda v: jnp.log(v["typical_spread"]),
    "capture_by_site": lambda v: jax.scipy.special.logit(v["typical_capture"]),
}
FAMILIES = {"normal": dist.Normal, "beta": dist.Beta, "lognormal": lambda m, s: dist.LogNormal(np.log(m), s)}


def log_likelihood(v: dict) -> jax.Array:
    sites, years = DATA["survey_day"].shape
    b, power = v["growth_exponent"], v["growth_exponent"] * DATA["weight_b"]
    rate = v["typical_growth"] * jnp.exp(v["growth_by_site"][:, None] + v["growth_by_site_year"])
    rate *= b / DATA["weight_a"] ** b / 100
    late = 120 + 120 * jnp.tanh((v["typical_emergence"] + v["emergence_by_site_year"]).ravel() / 120)
    knot, table = jnp.clip(late.astype(int), 0, 239), jnp.asarray(DATA["thermal_as_fry"])
    (y0, s0), (y1, s1), t = table[np.arange(late.size), knot].T, table[np.arange(late.size), knot + 1].T, late - knot
    as_fry = y0 + t * (s0 + t * (3 * (y1 - y0) - 2 * s0 - s1 + t * (s0 + s1 - 2 * (y1 - y0))))
    size = [30.0**power + rate * as_fry.reshape(sites, years)]
    density = [v["typical_recruitment"] * jnp.exp(v["recruitment_by_site"][:, None] + v["recruitment_by_site_year"])]
    for survival in jnp.moveaxis(v["typical_survival"] * jnp.exp(v["survival_by_site_year"]), -1, 0):
        size.append(jnp.roll(size[-1] + rate * DATA["thermal_after"], 1, 1) + rate * DATA["thermal_before"])
        density.append(jnp.roll(density[-1], 1, 1) * survival)
    size, density = (jnp.stack(ages, -1).reshape(sites * years, -1)[DATA["cell"]] for ages in (size, density))
    site, length = DATA["cell"] // years, size[..., None] ** (1 / power)
    cv = v["typical_spread"] * jnp.exp(v["spread_by_site"][site, None, None])
    below = (1 + jax.lax.erf((DATA["edges"] / length - 1) / cv / np.sqrt(2))) / 2
    shares = jnp.diff(below, prepend=0, append=1) + 1e-9 / len(DATA["centres"])
    present = DATA["area_fished"][:, None] * (density[..., None] * shares).sum(axis=1)
    slope = v["typical_capture_slope"] + v["capture_slope_by_site"][site, None]
    logit = jax.scipy.special.logit(v["typical_capture"]) + v["capture_by_site"][site, None]
    p = jax.nn.sigmoid(logit + slope * (DATA["centres"] - 100) / 1000)
    means = present * p, present * p * (1 - p)
    return sum((DATA["catch"][:, number, :-1] * jnp.log(mean) - mean).sum() for number, mean in enumerate(means))


def model() -> None:
    values: dict = {}
    for name, prior in PRIORS.items():
        shape = STARTS[name].shape[1:]
        if "scale" not in prior:
            values[name] = numpyro.sample(name, FAMILIES[prior["family"]](*prior["at"]).expand(shape))
        elif name in WEAK:
            values[name] = values[prior["scale"]] * numpyro.sample(name, dist.Normal(0, 1).expand(shape))
        else:
            centre = CENTRES[name](values) if name in CENTRES else 0
            values[name] = numpyro.sample(name, dist.Normal(centre, values[prior["scale"]]).expand(shape)) - centre
    numpyro.factor("catch", log_likelihood(values))


def unconstrained(values: dict) -> dict:
    scaled = {name: values[name] / values[PRIORS[name]["scale"]] for name in WEAK}
    sums = {name: values[name] + centre(values) for name, centre in CENTRES.items()}
    return unconstrain_fn(model, (), {}, values | scaled | sums)


def start(chain: int) -> dict:
    return unconstrained({name: starts[chain] for name, starts in STARTS.items()})


def by_numpyro() -> dict:
    kernel = NUTS(model)
    if DRAWS < 1000:
        # So short a warm-up could not learn the scales, which would flatter us. They come from our posterior.
        points = jax.jit(jax.vmap(lambda values: ravel_pytree(unconstrained(values))[0]))(STARTS)
        kernel = NUTS(model, inverse_mass_matrix=points.var(axis=0), adapt_mass_matrix=False)
    sampler = MCMC(kernel, num_warmup=DRAWS // 2, num_samples=DRAWS, num_chains=CHAINS, chain_method="sequential")
    sampler.progress_bar = False
    starts = jax.tree.map(lambda *parts: jnp.stack(parts), *map(start, range(CHAINS)))
    sampler.run(jax.random.key(0), init_params=starts)
    return sampler.get_samples(group_by_chain=True)


def by_nutpie() -> dict:
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    first, unravel = ravel_pytree(start(0))
    compiled = jax.jit(jax.value_and_grad(lambda x: -potential_energy(model, (), {}, unravel(x))))

    def density(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = compiled(x)
        return float(value), np.asarray(gradient)

    described = from_pyfunc(
        first.size,
        lambda: density,
        lambda *seeds: lambda x: {"x": np.array(x)},
        [np.dtype(float)],
        [(first.size,)],
        ["x"],
        make_initial_point_fn=lambda seed: np.array(ravel_pytree(start(seed % CHAINS))[0]),
    )
    settings = {"low_rank_modified_mass_matrix": True} if PEER == "nutpie_low_rank" else {}
    # At 1,000 draws these are nutpie's defaults.
    settings["tune"] = round(DRAWS * (0.8 if PEER == "nutpie_low_rank" else 0.4))
    trace = nutpie.sample(described, draws=DRAWS, chains=CHAINS, cores=1, seed=0, progress_bar=False, **settings)
    constrained = jax.jit(jax.vmap(jax.vmap(lambda x: constrain_fn(model, (), {}, unravel(x)))))
    return constrained(trace.posterior["x"].to_numpy())


if __name__ == "__main__":
    np.savez(FOLDER / f"{PEER}.npz", **(by_numpyro() if PEER == "numpyro" else by_nutpie()))
