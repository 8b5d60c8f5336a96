"""What each source of data contributes to the main answers.

Near its centre the posterior is normal, and its precision is a sum over the sources. An answer is moved by one sd in
the way that the posterior finds easiest. Each source's share is how hard it resists: its second derivative along that
path, over that of the whole log density.
"""

from typing import Any

import numpy as np
import pandas as pd

from tfp_salmonid.backend import Tensors, as_tensors, tf, uncompiled
from tfp_salmonid.inference.advi import Gaussian
from tfp_salmonid.inference.target import Target
from tfp_salmonid.models.integrated import kernels
from tfp_salmonid.models.integrated.data import Design
from tfp_salmonid.models.integrated.demography import study_steps

_NAMES = {
    "catch": "catches",
    "known_ages": "known ages",
    "recapture_run": "batch marks",
    "recaptures": "tag recaptures",
    "lost_tags": "tag recaptures",
}
_STEP_IN_SDS = 0.5


def _answers(design: Design, joint: Any, values: Tensors, data: Tensors) -> dict[str, tf.Tensor]:
    """Each is a mean over the study, on a log scale."""
    population, options = joint.population(values, data), design.options
    surveyed, steps = design.surveyed / design.surveyed.sum(), study_steps(design) / study_steps(design).sum()

    def mean(cells: tf.Tensor, weights: np.ndarray) -> tf.Tensor:
        return tf.reduce_sum(cells * weights, [-2, -1])

    found = {"number of fish": mean(tf.reduce_logsumexp(population.log_density, -1), surveyed)}
    for age in range(min(options.ages, 4)):
        found[f"length at age {age}"] = mean(population.log_length[..., age], surveyed)
    staying = joint.log_staying(population, values, data)
    for age, label in list(enumerate(("fry", "yearling", "adult")))[: options.survival_ages]:
        is_apparent = not design.has_tags or not data["is_tagged_age"][age]
        survival, own = population.log_survival if is_apparent else staying, slice(age, max(age + 1, 2 * age))
        found[f"{label} {'apparent ' * is_apparent}survival"] = mean(tf.reduce_mean(survival[..., own], -1), steps)
    if design.has_tags:
        arrived = (population.log_survival - staying) * data["is_tagged_age"]
        found["immigration"] = mean(tf.reduce_mean(arrived[..., : options.ages], -1), steps)
    return found


def _by_source(target: Target, points: tf.Tensor, centring: Any) -> dict[str, Any]:
    joint: Any = target.problem.joint
    data = target.data
    predictors, found = joint.predictors(target.graphs.values.uncompiled(points, centring, data), data), {}
    for name, node in joint.observations(predictors, data).items():
        total = np.sum(joint.log_kernel(name, node, data), -1)
        if name == "recaptures":
            caught = np.sum(kernels.by_survey(node.rates, data, joint.seasons, with_lengths=False), -1)
            total, found["growth of tagged fish"] = caught, total - caught
        found[_NAMES[name]] = found.get(_NAMES[name], 0) + total
    priors = target.graphs.terms(points, centring, data)[0]
    return found | {"priors": sum(np.sum(part, -1) for part in priors)}


def source_shares(design: Design, target: Target, fit: Gaussian) -> pd.DataFrame:
    """A row for each answer and source, with the source's `share` of the information."""
    joint, data, centring = target.problem.joint, target.data, as_tensors(fit.centring)
    with uncompiled():
        count = len(_answers(design, joint, as_tensors(target.values(fit.mean[None], fit.centring)), data))
        # With a copy of the point for each answer, one gradient gives them all.
        points = tf.constant(np.tile(fit.mean, (count, 1)))
        with tf.GradientTape() as tape:
            tape.watch(points)
            answers = _answers(design, joint, target.graphs.values.uncompiled(points, centring, data), data)
            total = tf.linalg.trace(tf.stack(list(answers.values())))
        whitened = fit.whitener.pull_back(tf.convert_to_tensor(tape.gradient(total, points)).numpy())
        paths = _STEP_IN_SDS * fit.whitener.colour(whitened / np.linalg.norm(whitened, axis=1, keepdims=True))
        found = _by_source(target, tf.constant(fit.mean + np.vstack([0 * paths[:1], paths, -paths])), centring)
    # A source whose curvature has the wrong sign tells nothing along that path.
    curvature = {name: (2 * own[0] - own[1 : count + 1] - own[count + 1 :]).clip(0) for name, own in found.items()}
    table = pd.DataFrame(curvature, pd.Index(list(answers), name="answer")).rename_axis(columns="source")
    return table.div(table.sum(axis="columns"), axis="index").stack().rename("share").reset_index()
