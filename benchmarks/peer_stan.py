"""Plain depletion with effects of site and survey, in Stan. `shenandoah.py` runs this where cmdstanpy is installed."""

import json
import resource
import sys
from pathlib import Path

from cmdstanpy import CmdStanModel

# The package's default priors for counts without areas. DENSITY and CAPTURE say how each rate's effects are centred.
PROGRAM = """
data {
  int surveys, sites, rows;
  array[surveys] int site;
  array[rows] int survey, count;
  vector[rows] earlier;
}
parameters {
  real log_density;
  real<lower=0, upper=1> capture;
  vector<lower=0>[2] density_sd, capture_sd;
  vector DENSITY_1 [sites] density_by_site;
  vector DENSITY_2 [surveys] density_by_survey;
  vector CAPTURE_1 [sites] capture_by_site;
  vector CAPTURE_2 [surveys] capture_by_survey;
}
model {
  vector[surveys] logit_p = logit(capture) + capture_by_site[site] + capture_by_survey;
  vector[surveys] log_missed = log1m_inv_logit(logit_p);
  vector[surveys] log_first = LOG_DENSITY + logit_p + log_missed;
  log_density ~ normal(log(100), 2.5);
  capture ~ beta(3, 2);
  density_sd ~ lognormal(log(0.5), 0.8);
  capture_sd ~ lognormal(log(0.3), 0.5);
  density_by_site ~ normal(SITE_MEAN, density_sd[1]);
  density_by_survey ~ normal(SURVEY_MEAN, density_sd[2]);
  capture_by_site ~ normal(0, capture_sd[1]);
  capture_by_survey ~ normal(0, capture_sd[2]);
  count ~ poisson_log(log_first[survey] + earlier .* log_missed[survey]);
}
"""
_SCALED = {f"{rate.upper()}_{n}": f"<multiplier={rate}_sd[{n}]>" for rate in ("density", "capture") for n in (1, 2)}
FORMS = {
    "non-centred": _SCALED
    | {"LOG_DENSITY": "log_density + density_by_site[site] + density_by_survey", "SITE_MEAN": "0", "SURVEY_MEAN": "0"},
    "density centred": _SCALED
    | {"DENSITY_1": "", "DENSITY_2": "", "LOG_DENSITY": "density_by_survey"}
    | {"SITE_MEAN": "log_density", "SURVEY_MEAN": "density_by_site[site]"},
}


def main(folder: Path, form: str) -> None:
    program = PROGRAM
    for name, text in FORMS[form].items():
        program = program.replace(name, text)
    (folder / "removal.stan").write_text(program)
    model = CmdStanModel(stan_file=folder / "removal.stan", force_compile=True, stanc_options={"O1": True})
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    fit = model.sample(str(folder / "data.json"), chains=4, parallel_chains=1, seed=1, show_progress=False)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    draws = fit.draws()[..., fit.column_names.index("log_density") :][..., :6].transpose(1, 0, 2)
    seconds = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    (folder / "stan.json").write_text(json.dumps({"cpu_seconds": seconds, "draws": draws.tolist()}))


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2])
