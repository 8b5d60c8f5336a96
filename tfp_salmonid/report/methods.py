"""A methods section for a paper, from what the run recorded."""

from typing import Any

from tfp_salmonid.report import status, totals
from tfp_salmonid.report.text import ReportText, in_words
from tfp_salmonid.results.run import Results

_REFERENCES = {
    "Dillon et al. 2017": "Dillon, J. V., Langmore, I., Tran, D., Brevdo, E., Vasudevan, S., Moore, D., Patton, B., "
    "Alemi, A., Hoffman, M. and Saurous, R. A. (2017). TensorFlow Distributions. arXiv:1711.10604.",
    "Hoffman and Gelman 2014": "Hoffman, M. D. and Gelman, A. (2014). The No-U-Turn sampler: adaptively setting path "
    "lengths in Hamiltonian Monte Carlo. Journal of Machine Learning Research 15, 1593-1623.",
    "Opper and Archambeau 2009": "Opper, M. and Archambeau, C. (2009). The variational Gaussian approximation "
    "revisited. Neural Computation. doi:10.1162/neco.2008.08-07-592",
    "Prichard and Theiler 1994": "Prichard, D. and Theiler, J. (1994). Generating surrogate data for time series with "
    "several simultaneously measured variables. Physical Review Letters 73, 951-954.",
    "Vehtari et al. 2016": "Vehtari, A., Mononen, T., Tolvanen, V., Sivula, T. and Winther, O. (2016). Bayesian "
    "leave-one-out cross-validation approximations for Gaussian latent variable models. Journal of Machine Learning "
    "Research 17(103), 1-38.",
    "Vehtari et al. 2021": "Vehtari, A., Gelman, A., Simpson, D., Carpenter, B. and Bürkner, P.-C. (2021). "
    "Rank-normalization, folding, and localization: an improved R-hat for assessing convergence of MCMC. Bayesian "
    "Analysis 16, 667-718. doi:10.1214/20-BA1221",
}
_ARGUMENTS = {
    "normal": "mean and sd",
    "lognormal": "median and log sd",
    "halfnormal": "sd",
    "gamma": "shape and rate",
}
_NOTATION = {
    "+ s(year": "The term s(year) is a random walk through the years, reduced to its slowest components.",
    "+ trend(year": "The term trend(year) is a straight line through the years.",
    "+ ar1(": "The term ar1() is a first-order autoregression through the years.",
    "+ space(": "The term space() is a Gaussian field with a correlation of exp(-distance / range), reduced to its "
    "principal components among the sites. Distances are along the water if a network was given.",
    " me(": "A covariate within me() was measured with a known error, and its true values were estimated.",
    "+ shared(": "An effect within shared() is common to all ages or groups, which otherwise each have their own.",
}
_ADVI = (
    "Gaussian variational inference with automatic differentiation (ADVI), in which L-BFGS moved the mean toward zero "
    "expected gradient, and the precision was moved toward the expected curvature of the log posterior, until neither "
    "changed (the conditions of Opper and Archambeau 2009)"
)


def methods(run: Results, text: ReportText) -> tuple[list[str], list[str]]:
    """Paragraphs, and the references that they cite."""
    screening = _screening(run)
    inference = f"{screening} {_fitting(run.info, 'ADVI' if screening else _ADVI)}".strip()
    changed = (
        f" That describes the {base} model. We used {run.info['model']}, which changes part of it: say here how."
        if (base := run.info.get("based_on"))
        else ""
    )
    paragraphs = [text.method + changed, f"{_formulas(run)} {_priors(run)}", inference]
    paragraphs += [status.METHOD] if "status" in run.tables else []
    paragraphs += [totals.METHOD] if "totals" in run.tables else []
    cited = [reference for key, reference in _REFERENCES.items() if key in inference]
    return paragraphs, sorted(filter(None, [text.reference, *cited]))


def _formulas(run: Results) -> str:
    formulas = "; ".join(f"{rate} ~ {formula}" for rate, formula in run.info["formulas"].items())
    notation = "".join(f" {meaning}" for sign, meaning in _NOTATION.items() if sign in formulas)
    lead = "With numeric covariates standardised and random effects normal, the predictors were"
    return f"{lead}: {formulas}.{notation}" if formulas else ""


def _priors(run: Results) -> str:
    """The run also records the priors of candidates that screening left out."""
    names: dict[str, list[str]] = {}
    for name, prior in run.info["priors"].items():
        rate, _, term = name.partition(":")
        if term and f" + {term} + " not in f"{run.info['formulas'].get(rate)} + ":
            continue
        if term or "_sd_" not in name or name in run.data["posterior"]:
            names.setdefault(prior, []).append(name)
    priors = "; ".join(f"{prior} for {in_words(group)}" for prior, group in names.items())
    families = {prior.partition("(")[0] for prior in names}
    keys = [f"the {words} of a {family}" for family, words in _ARGUMENTS.items() if family in families]
    return f"The priors were {priors}." + (f" The arguments are {', and '.join(keys)}." if keys else "")


def _screening(run: Results) -> str:
    if run.screen is None or len(run.screen) < 2:
        return ""
    facts = run.info["screening"]
    chosen = "no added terms" if facts["recommended"] == "none" else facts["recommended"]
    folds = " The leading sets were also compared by K-fold cross-validation." if "folds_by" in facts else ""
    criterion = facts.get("criterion", "evidence")
    rule = (
        "Among the sets that did not predict clearly worse than the best, we kept the one with the most evidence"
        if criterion == "evidence"
        else f"We kept the set with the best {criterion.upper()}"
    )
    return (
        f"We fitted {len(run.screen)} sets of candidate terms by {_ADVI}. We compared them by approximate "
        f"cross-validation that left out one {facts['left_out']} at a time with the random effects integrated out "
        f"(Vehtari et al. 2016).{folds} {rule}, which had {chosen}. Intervals do not allow for that choice."
        f"{_placebo(facts.get('placebo', {}))}"
    )


def _placebo(facts: dict[str, Any]) -> str:
    if "share" not in facts:
        return ""
    return (
        f" We repeated a closed-form approximation of the search on {facts['count']} sets of surrogate candidates, "
        "made by shuffling sites and by randomising phases in time (Prichard and Theiler 1994), and counted how often "
        f"they gained as much evidence as the real ones (p = {facts['share']:.2g})."
    )


def _fitting(info: dict[str, Any], advi: str) -> str:
    software = f"tfp-salmonid {info['versions']['tfp-salmonid']}, on TensorFlow Probability (Dillon et al. 2017)"
    if info["method"] == "hmc":
        is_nuts = info.get("sampler", "nuts") == "nuts"
        sampler = "the No-U-Turn sampler (Hoffman and Gelman 2014)" if is_nuts else "Hamiltonian Monte Carlo"
        nested = ", nested in four groups of chains," if info.get("sampler") == "lockstep" else ""
        thinned = f", keeping one in {info['thinning']}" if info.get("thinning", 1) > 1 else ""
        text = (
            f"We sampled the posterior by {sampler} in {software}, with {info['chains']} chains of {info['draws']:,} "
            f"draws after warm-up{thinned}. Rank-normalised R-hat{nested} was at most {info['max_r_hat']:.3f} and the "
            f"effective sample size at least {info['min_ess']:,.0f} (Vehtari et al. 2021); {info['divergences']:,} of "
            "the transitions diverged."
        )
    else:
        text = f"We approximated the posterior by {advi} in {software}, so the intervals are approximate."
    failed = " THE FIT FAILED ITS DIAGNOSTICS, so its estimates are not reliable." if info["failures"] else ""
    return f"{text}{failed} We report posterior means with central 95% credible intervals."
