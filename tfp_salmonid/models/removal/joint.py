"""The removal model of Ruiz and Laplanche (2010) as a joint distribution. docs/removal.md gives the equations."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any

from tfp_salmonid.backend import tf, tfd
from tfp_salmonid.components.kernels import kernel_shares, kernel_totals
from tfp_salmonid.components.linear import Tensors, all_priors, all_variables, linear_predictor
from tfp_salmonid.components.removal import RemovalCatch, pass_shares
from tfp_salmonid.components.weights import WeightRegression
from tfp_salmonid.formulas.predictor import Predictor
from tfp_salmonid.formulas.priors import POSITIVE, Prior
from tfp_salmonid.inference.problem import Variable
from tfp_salmonid.models.removal.options import WEIGHT_RATES

_MIXTURE = ("centre", "log_width")
_SINGLE = ("capture_slope", *WEIGHT_RATES, "outlier_share", "capture_decline")


@dataclass(frozen=True)
class RemovalJoint:
    """Fish come in `strata`: the components of a length mixture, or named groups if there is no `kernel`."""

    kernel: str | None
    strata: int
    constants: tuple[tuple[Variable, Prior], ...]
    rates: tuple[Predictor, ...]
    observed: tuple[str, ...]
    auxiliary = ()

    @property
    def variables(self) -> tuple[Variable, ...]:
        return all_variables(self.constants, self.rates)

    def distribution(self, data: Tensors) -> Any:
        def removal() -> Generator[Any, tf.Tensor, None]:
            values = yield from all_priors(self.constants, self.rates, data["catch"].dtype)
            for name, by_survey in self._observations(self.by_survey(values, data), data).items():
                yield tfd.Independent(by_survey, 1, name=name)

        return tfd.JointDistributionCoroutine(removal)

    def straighten(self, values: Tensors, data: Tensors) -> Tensors:
        """Sample densities as fish caught, which the data fix however little they say about capture."""
        density, changed = self._predictor("density"), {}
        decline = values["capture_decline"][..., None, None] if "capture_decline" in values else None

        def log_caught(logit: tf.Tensor, recorded: tf.Tensor) -> tf.Tensor:
            return tf.math.log(tf.reduce_sum(pass_shares(logit, recorded, decline), -2))

        def change(logit: tf.Tensor, recorded: tf.Tensor) -> tf.Tensor:
            start = tf.reduce_sum(pass_shares(data["first_capture"], recorded), -2)
            return log_caught(logit, recorded) - tf.math.log(start)

        usual, typical = 0.0, values["typical_density"]
        if density.typical and density.typical.support == POSITIVE:
            capture = values["typical_capture"]
            capture = capture[..., None, None] if self.kernel else capture[..., None, :]
            logit = tf.math.log(capture / (1 - capture))
            if "typical_capture_slope" in values:
                logit += values["typical_capture_slope"][..., None, None] * tf.reduce_mean(data["mean_length"])
            usual = change(logit, tf.reduce_mean(data["recorded"], 0, keepdims=True))
            changed["typical_density"] = typical * tf.exp(-tf.reshape(usual, typical.shape))
        for part in [part for part in density.random if part.variable.local and not part.has_slope][:1]:
            logit, effect = self._rate("capture", values, data), values[part.variable.name]
            if "typical_capture_slope" in values:
                logit += self._rate("capture_slope", values, data) * data["mean_length"]
            shift = (change(logit, data["recorded"]) - usual) * (data[part.switch] if part.switch else 1)
            changed[part.variable.name] = effect - tf.reshape(shift, effect.shape)
        return {**values, **changed}

    # What each survey depends on

    def _predictor(self, name: str) -> Predictor:
        return next(rate for rate in self.rates if rate.name == name)

    def _rate(self, name: str, values: Tensors, data: Tensors) -> tf.Tensor:
        """A rate on its link scale, as [..., surveys, 1 or strata]."""
        rate = self._predictor(name)
        cells = linear_predictor(rate, values, data)
        return (cells[..., None] if rate.rank == 1 else cells) + tf.zeros_like(data["area_fished"])

    @property
    def _parts(self) -> dict[str, int]:
        """The names and lengths of the parts of a survey's predictors."""
        present = {rate.name for rate in self.rates} | {variable.name for variable, _ in self.constants}
        parts = dict.fromkeys(("log_density", *(_MIXTURE if self.kernel else ())), self.strata)
        return parts | {"capture": 1 if self.kernel else self.strata} | {name: 1 for name in _SINGLE if name in present}

    def by_survey(self, values: Tensors, data: Tensors) -> dict[str, tf.Tensor]:
        """Each part as [..., surveys, its length], on its link scale."""
        survey = {rate.name: self._rate(rate.name, values, data) for rate in self.rates}
        survey["log_density"] = survey["density"] + (tf.nn.log_softmax(survey["share"]) if "share" in survey else 0)
        if self.kernel:
            low, high = data["bounds"][:-1], data["bounds"][1:]
            survey |= {"centre": low + (high - low) * tf.sigmoid(survey["centre"]), "log_width": survey["width"]}
        for variable, _ in self.constants:
            logarithm = tf.math.log(values[variable.name])
            survey[variable.name] = logarithm[..., None, None] + tf.zeros_like(data["area_fished"])
        return {name: survey[name] for name in self._parts}

    def predictors(self, values: Tensors, data: Tensors) -> tf.Tensor:
        return tf.concat(list(self.by_survey(values, data).values()), -1)

    # The surveys

    def observations(self, predictors: tf.Tensor, data: Tensors) -> dict[str, Any]:
        parts = tf.split(predictors, list(self._parts.values()), -1)
        return self._observations(dict(zip(self._parts, parts, strict=True)), data)

    def _observations(self, survey: Tensors, data: Tensors) -> dict[str, Any]:
        expected, nodes = data["area_fished"] * tf.exp(survey["log_density"]), {}
        if self.kernel:
            odd, width = tf.exp(survey["outlier_share"]), tf.exp(survey["log_width"])
            stray = odd * tf.reduce_sum(expected, -1, keepdims=True) / data["lengths"].shape[-1]
            expected = stray + kernel_totals(self.kernel, (1 - odd) * expected, survey["centre"], width, data["edges"])
        if "weights" in self.observed:
            condition, exponent, spread = (survey[name][..., 0] for name in WEIGHT_RATES)
            nodes["weights"] = WeightRegression(condition, exponent, spread, data["weighed"])
        logit, decline = self._capture(survey, data)
        catch = RemovalCatch(expected, logit, data["recorded"], data.get("measured"), decline=decline)
        return {"catch": catch, **nodes}

    def _capture(self, survey: Tensors, data: Tensors) -> tuple[tf.Tensor, tf.Tensor | None]:
        logit = survey["capture"]
        if self.kernel:
            logit += survey.get("capture_slope", 0) * data["lengths"]
        return logit, tf.exp(survey["capture_decline"]) if "capture_decline" in survey else None

    def state(self, values: Tensors, data: Tensors) -> dict[str, tf.Tensor]:
        """`by_survey`, with the expected `fish` [strata, classes] in the area fished, and the share `caught` of each
        class [passes, classes]. Named groups are the classes of a single stratum.
        """
        survey = self.by_survey(values, data)
        number = data["area_fished"] * tf.exp(survey["log_density"])
        fish = number[..., None, :]
        if self.kernel:
            odd = tf.exp(survey["outlier_share"])[..., None]
            shares = kernel_shares(self.kernel, survey["centre"], tf.exp(survey["log_width"]), data["edges"])
            stray = odd * tf.reduce_sum(fish, -1, keepdims=True) / shares.shape[-1]
            # An outlier counts with the component between whose bounds it lies: no giant adds to the fry's biomass.
            fish = (1 - odd) * number[..., None] * shares + stray * data["within_bounds"]
        logit, decline = self._capture(survey, data)
        return survey | {
            "fish": fish,
            "caught": pass_shares(logit, data["recorded"], decline),
            "first_pass": tf.sigmoid(logit),
            "predictors": tf.concat(list(survey.values()), -1),
        }
