"""The removal model of Ruiz and Laplanche (2010): its priors and equations."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from tfp_salmonid.backend import Tensors, tf
from tfp_salmonid.components import capture
from tfp_salmonid.core.model import Model, Parameter
from tfp_salmonid.data.tables import MARKED_SURVEY_TABLES
from tfp_salmonid.formulas.submodel import Submodel
from tfp_salmonid.models.removal import reparameterisation
from tfp_salmonid.models.removal.inputs import RemovalInputs
from tfp_salmonid.models.removal.options import USUAL_CONDITION, Options

# Where each site has one survey the two effects are one, and the first, which is cheaper to fit, is kept.
_BY_SURVEY, _BY_SITE_TOO = "1 + (1 | survey)", "1 + (1 | survey) + (1 | site)"
RATES = (
    Submodel("density", _BY_SITE_TOO, "log", "lognormal(0.2, 2)", "normal(0, 1)", "lognormal(0.5, 0.8)"),
    Submodel(
        "share",
        _BY_SURVEY,
        "log",
        "lognormal(1, 1)",
        "normal(0, 0.5)",
        "lognormal(0.4, 0.5)",
        stratified=True,
        unit="before normalising",
        relative=True,
    ),
    Submodel(
        "centre",
        _BY_SURVEY,
        "logit",
        "beta(3, 3)",
        "normal(0, 0.5)",
        "lognormal(0.3, 0.5)",
        stratified=True,
        unit="position between its bounds",
    ),
    Submodel(
        "width",
        _BY_SURVEY,
        "log",
        "lognormal(16, 0.7)",
        "normal(0, 0.2)",
        "lognormal(0.2, 0.4)",
        stratified=True,
        unit="mm",
    ),
    Submodel("capture", _BY_SITE_TOO, "logit", capture.TYPICAL_CAPTURE, "normal(0, 0.5)", capture.CAPTURE_SD),
    Submodel(
        "capture_slope", "1", "identity", "normal(0, 7)", "normal(0, 2)", "lognormal(1.5, 0.5)", unit="logit per m"
    ),
    Submodel(
        "condition",
        _BY_SITE_TOO,
        "log",
        f"lognormal({USUAL_CONDITION}, 0.2)",
        "normal(0, 0.1)",
        "lognormal(0.04, 0.7)",
        unit="g at 100 mm",
    ),
    Submodel("weight_exponent", "1", "identity", "normal(3, 0.15)", "normal(0, 0.1)", "lognormal(0.05, 0.7)"),
    Submodel("weight_spread", "1", "log", "lognormal(0.1, 0.5)", "normal(0, 0.3)", "lognormal(0.25, 0.5)"),
    Submodel("marking_shift", "1", "identity", "normal(0, 1)", "normal(0, 0.5)", "lognormal(0.3, 0.5)", unit="logit"),
    Submodel(
        "recapture_shift", _BY_SURVEY, "identity", "normal(0, 1)", "normal(0, 0.5)", "lognormal(0.3, 0.5)", unit="logit"
    ),
    Submodel(
        "timed_area", _BY_SITE_TOO, "log", "lognormal(10, 1.2)", "normal(0, 0.5)", "lognormal(0.25, 0.5)", "m2 a minute"
    ),
)
WEIGHT_RATES = ("condition", "weight_exponent", "weight_spread")
FISH_PER_SITE, SHARE_A_MINUTE = "lognormal(100, 2.5)", "lognormal(0.03, 1.2)"

# After Table 3 of the paper. Its gamma priors on precisions cannot be sampled, so the sds keep their defaults.
FLAT_PRIORS = {
    "typical_density": "lognormal(1, 10)",
    "typical_share": "uniform(0, 1)",
    "typical_centre": "uniform(0, 1)",
    "typical_width": "lognormal(16, 3)",
    "typical_capture": "uniform(0, 1)",
    "typical_capture_slope": "normal(0, 31.6)",
}
_MIXTURE = ("centre", "log_width")
_SINGLE = ("capture_slope", *WEIGHT_RATES, "outlier_share", *capture.PASS_PRIORS, "recapture_shift")


@dataclass(frozen=True)
class Removal(Model):
    """Abundance and biomass from depletion surveys (Ruiz and Laplanche 2010).

    For survey h, length class i of centre L, component k and pass j, with the paper's symbols and equation numbers::

        lambda[h, i] = lambda[h] sum_k tau[h, k] K((L[i] - mu[h, k]) / sigma[h, k]) dL / sigma[h, k]   (6)
        n[h, i] ~ Poisson(lambda[h, i] A[h])                  fish present                             (4)
        logit p[h, i, 1] = a[h] L[i] + b[h]                   capture on the first pass                (2)
        p[h, i, j] = p[h, i, 1] / (1 + (j - 1) / eta)         and on later ones                        (3)
        C[h, i, j] ~ Binomial(n - earlier catches, p)         catch                                    (1)
        W = c[h] L^d[h] exp(Normal(0, s[h]))                  weight of a fish                         (7)

    Here lambda is the rate `density`, tau `share`, mu `centre`, sigma `width`, b `capture`, a `capture_slope`,
    c `condition`, d `weight_exponent`, s `weight_spread`, and 1 / eta the parameter `capture_decline`. The kernel K is
    integrated over each class. A marking run is a first pass whose logit gains `marking_shift`, and that of its
    recapture run gains `recapture_shift` too. docs/removal.md gives the rest, and what is added to equation 3.

    Example:
        >>> Study({}, model=Removal, fish=fish).check().splitlines()[0]
        'Model: removal'
    """

    name = "removal"
    tables: ClassVar[Mapping[str, Collection[str]]] = MARKED_SURVEY_TABLES
    unit_name, Options, package = "survey", Options, __package__
    structural = ("kernel", "components", "capture_by_length", "capture_decline")
    reparameterise, shifted_shares = reparameterisation.reparameterise, ("typical_capture",)

    # Fish come in `strata`: the components of a length mixture, or named groups if there is no `kernel`.
    kernel: str | None = None
    strata: int = 1

    def parameters(self) -> Sequence[Parameter]:
        return [
            Parameter("outlier_share", "beta(2, 500)"),
            *(Parameter(name, *own) for name, own in capture.PASS_PRIORS.items()),
        ]

    def submodels(self) -> Sequence[Submodel]:
        """Table 2."""
        return RATES

    # What each survey depends on

    def rate(self, name: str, values: Tensors, data: RemovalInputs) -> tf.Tensor:
        """A rate on its link scale, as [..., surveys, 1 or strata]."""
        rate = self.predictor(name)
        cells = rate.value(values, data)
        return (cells[..., None] if rate.rank == 1 else cells) + tf.zeros_like(data["area_fished"])

    @property
    def _parts(self) -> dict[str, int]:
        """The names and lengths of the parts of a survey's predictors."""
        present = {rate.name for rate in self.rates} | {variable.name for variable, _ in self.parameter_priors}
        parts = dict.fromkeys(("log_density", *(_MIXTURE if self.kernel else ())), self.strata)
        parts |= {name: 1 if self.kernel else self.strata for name in ("capture", "timed_area") if name in present}
        return parts | {name: 1 for name in _SINGLE if name in present}

    def by_survey(self, values: Tensors, data: RemovalInputs) -> dict[str, tf.Tensor]:
        """Each part as [..., surveys, its length], on its link scale."""
        survey = {rate.name: self.rate(rate.name, values, data) for rate in self.rates}
        survey["log_density"] = survey["density"] + (tf.nn.log_softmax(survey["share"]) if "share" in survey else 0)
        if "marking_shift" in survey:
            survey["capture"] += survey["marking_shift"] * data["recapture_made"]
        if "timed_area" in survey:
            # From here on, it is the log of the share of the reach that the survey covered.
            survey["timed_area"] = (survey["timed_area"] + data["log_minutes_by_area"]) * data["is_timed"]
        if self.kernel:
            low, high = data["bounds"][:-1], data["bounds"][1:]
            survey |= {"centre": low + (high - low) * tf.sigmoid(survey["centre"]), "log_width": survey["width"]}
        if (least := data.get("log_least_width")) is not None:
            survey["log_width"] = least + tf.math.softplus(4 * (survey["width"] - least)) / 4
        for variable, _ in self.parameter_priors:
            predictor = capture.linked(variable.name, values[variable.name])
            survey[variable.name] = predictor[..., None, None] + tf.zeros_like(data["area_fished"])
        return {name: survey[name] for name in self._parts}

    def predictors(self, values: Tensors, data: RemovalInputs) -> tf.Tensor:
        return tf.concat(list(self.by_survey(values, data).values()), -1)

    # The surveys

    def unpack(self, predictors: tf.Tensor) -> dict[str, tf.Tensor]:
        return dict(zip(self._parts, tf.split(predictors, list(self._parts.values()), -1), strict=True))

    def likelihood(self, survey: Tensors, data: RemovalInputs) -> dict[str, Any]:
        """Equations 1, 4 and 6 with n summed out, and equation 7."""
        from tfp_salmonid.components.length_kernels import kernel_totals
        from tfp_salmonid.components.recapture import recapture_run
        from tfp_salmonid.components.removal import RemovalCatch
        from tfp_salmonid.components.weights import WeightRegression

        expected, nodes = data["area_fished"] * tf.exp(survey["log_density"] + survey.get("timed_area", 0)), {}
        if self.kernel:
            odd, width = tf.exp(survey["outlier_share"]), tf.exp(survey["log_width"])
            # A class that only pads the data is within no component's bounds, and holds next to no fish.
            is_real = tf.reduce_sum(data["within_bounds"], 0)
            stray = odd * tf.reduce_sum(expected, -1, keepdims=True) * (is_real / tf.reduce_sum(is_real) + 1e-15)
            expected = stray + kernel_totals(self.kernel, (1 - odd) * expected, survey["centre"], width, data["edges"])
        if "weights" in data:
            condition, exponent, spread = (survey[name][..., 0] for name in WEIGHT_RATES)
            nodes["weights"] = WeightRegression(condition, exponent, spread, data["weighed"])
        logit, passes = self._capture(survey, data)
        if "recapture_shift" in survey:
            nodes["recapture_run"] = recapture_run(expected, logit, logit + survey["recapture_shift"], data)
        catch = RemovalCatch(expected, logit, data["recorded"], data.get("measured"), None, *passes)
        return {"catch": catch, **nodes}

    def _capture(self, survey: Tensors, data: RemovalInputs) -> tuple[tf.Tensor, capture.Passes]:
        """logit p on the first pass, by equation 2; and its changes on later ones, by equation 3."""
        logit = survey["capture"]
        if self.kernel:
            logit += survey.get("capture_slope", 0) * data["lengths"]
        return logit, capture.later_passes(self.options, survey, data["recorded"].shape[-1], data.get("effort"))

    def state(self, values: Tensors, data: RemovalInputs) -> dict[str, tf.Tensor]:
        """`by_survey`, with the expected `fish` [strata, classes] in the area fished, and the share `caught` of each
        class [passes, classes]. Named groups are the classes of a single stratum. With recapture runs, the share of
        each class that they catch is `recaptured`.
        """
        from tfp_salmonid.components.length_kernels import kernel_shares
        from tfp_salmonid.components.removal import pass_shares

        survey = self.by_survey(values, data)
        number = data["area_fished"] * tf.exp(survey["log_density"])
        fish = number[..., None, :]
        if self.kernel:
            odd = tf.exp(survey["outlier_share"])[..., None]
            shares = kernel_shares(self.kernel, survey["centre"], tf.exp(survey["log_width"]), data["edges"])
            stray = odd * tf.reduce_sum(fish, -1, keepdims=True) / shares.shape[-1]
            # An outlier counts with the component between whose bounds it lies: no giant adds to the fry's biomass.
            fish = (1 - odd) * number[..., None] * shares + stray * data["within_bounds"]
        logit, passes = self._capture(survey, data)
        caught = pass_shares(logit, data["recorded"], *passes)
        if not self.options.capture_from_catch:
            # The likelihood left these effects out, so they are draws from their priors. The catch stays as fitted.
            logit += self._unshown_capture(values, data)
            fitted, caught = caught, pass_shares(logit, data["recorded"], *passes)
            more = tf.reduce_sum(fitted, -2, keepdims=True) / tf.reduce_sum(caught, -2, keepdims=True)
            by_stratum = tf.reduce_sum(fish * more, -1) / tf.reduce_sum(fish, -1) if self.kernel else more[..., 0, :]
            fish, survey["log_density"] = fish * more, survey["log_density"] + tf.math.log(by_stratum)
        if "timed_area" in survey:
            caught *= tf.exp(survey["timed_area"])[..., None, :]
        if "recapture_shift" in survey:
            survey["recaptured"] = tf.sigmoid(logit + survey["recapture_shift"]) * data["recapture_made"]
        return survey | {"fish": fish, "caught": caught, "first_pass": tf.sigmoid(logit)}

    def _unshown_capture(self, values: Tensors, data: RemovalInputs) -> tf.Tensor:
        """The sum of the random effects on capture that no passes or marks bear on. A prediction supplies its own."""
        if "unshown_capture" in data:
            return data["unshown_capture"]
        every: Any = {name: array for name, array in data.items() if not name.endswith("_applies")}
        return self.rate("capture", values, every) - self.rate("capture", values, data)


MODEL = Removal
