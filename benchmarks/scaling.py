"""The cost of ten times the sites, and of ten times the years: python benchmarks/scaling.py [MODEL...]

Each study gets a whole `salmonid fit --method advi`. The same process then goes on to a short warm-up of HMC, and
times the draws after it.
"""

import json
import os
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import tomli_w
from common import SALMONID, measure, verdict

# A first study, and the keys that grow tenfold with its sites and with its years. Scale readings have no sites.
STUDIES = {
    "removal": ({"sites": 10, "years": 5, "area_m2": 100}, ["sites"], ["years"]),
    "length_at_age": ({"sites": 8, "years": 8, "fish": 3000}, ["sites", "fish"], ["years", "fish"]),
    "biphasic": ({"fish": 800, "years": 10}, ["fish"], ["years", "fish"]),
    "tagging": ({"sites": 8, "years": 3, "seasons": 2, "fish": 1000}, ["sites", "fish"], ["years", "fish"]),
    "cohort": ({"sites": 4, "years": 5, "area_m2": 200}, ["sites"], ["years"]),
    "integrated": ({"sites": 2, "years": 4, "area_m2": 200}, ["sites"], ["years"]),
}
MEASURES = "ADVI's CPU s", "its GB", "CPU ms an HMC draw", "GB with HMC"


def costs(config: str, out: str) -> None:
    import tfp_salmonid
    from tfp_salmonid.config import Hmc
    from tfp_salmonid.fitting.fitter import Fitter
    from tfp_salmonid.inference.mcmc import hmc

    def used() -> list[float]:
        usage = resource.getrusage(resource.RUSAGE_SELF)
        return [usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e9]

    fits, from_advi = [], Fitter.from_advi
    Fitter.from_advi = lambda self, target, state: fits.append((target, state)) or from_advi(self, target, state)
    tfp_salmonid.Study(config).fit(out, method="advi", progress=False)
    whole, (target, state), settings = used(), fits[0], Hmc(chains=2)
    chains = hmc.init(target, state.gaussian, settings, 0)
    chains = hmc.advance(target, chains, settings, 0, 6, lambda trace: None, tune=True)[0]
    started = time.process_time()
    hmc.advance(target, chains, settings, 0, 2, lambda trace: None)
    print(json.dumps([*whole, 1000 * (time.process_time() - started) / 40, used()[1]]))


def main(model: str, work: Path) -> bool:
    study, *growing = STUDIES[model]
    found, met = {}, []
    for name, keys in zip(("first", "sites", "years"), ([], *growing), strict=True):
        plan, folder = study | {key: 10 * study[key] for key in keys}, work / f"{model}_{name}"
        (work / "plan.toml").write_text(tomli_w.dumps({"model": model, "simulate": plan}))
        made = measure(*SALMONID, "simulate", work / "plan.toml", "--out", folder, "--seed", 1)
        run = measure(sys.executable, __file__, "costs", folder / "config.toml", folder / "run")
        if run.status:
            return verdict(model, made.output + run.output[-1000:], False, "it runs")
        found[name] = np.array(json.loads(run.output.splitlines()[-1]))
        print(model, plan, dict(zip(MEASURES, found[name].round(2).tolist(), strict=True)), flush=True)
        if keys:
            ratios = found[name] / found["first"]
            met.append(verdict(f"{model}, ten times the {name}", ratios.round(1).tolist(), ratios.max() <= 12, "12"))
    return all(met)


if __name__ == "__main__":
    os.environ |= {"SALMONID_CACHE": "off", "TF_USE_LEGACY_KERAS": "1"}
    if sys.argv[1:2] == ["costs"]:
        sys.exit(costs(*sys.argv[2:]))
    with tempfile.TemporaryDirectory() as temporary:
        sys.exit(not all([main(model, Path(temporary)) for model in sys.argv[1:] or STUDIES]))
