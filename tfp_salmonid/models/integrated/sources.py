"""What each source of data contributes to the main answers: the share of their precision that goes without it.

The curvature of the posterior stands in for a refit. Sources overlap, so shares do not add up to 1.
"""

from typing import cast

import numpy as np
import pandas as pd

from tfp_salmonid.backend import Tensors, as_tensors, tf, uncompiled
from tfp_salmonid.inference.density.target import Target
from tfp_salmonid.inference.linalg.curvature import curvature
from tfp_salmonid.inference.vi.advi import Gaussian, antithetic_draws, gaussian
from tfp_salmonid.models.integrated.data import IntegratedDesign
from tfp_salmonid.models.integrated.demography import study_steps
from tfp_salmonid.models.integrated.inputs import IntegratedInputs
from tfp_salmonid.models.integrated.model import Integrated

_DRAWS = 4


def _answers(
    design: IntegratedDesign, joint: Integrated, values: Tensors, data: IntegratedInputs
) -> dict[str, tf.Tensor]:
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
        kind = "apparent survival" if is_apparent else "survival"
        found[f"{label} {kind}"] = mean(tf.reduce_mean(survival[..., own], -1), steps)
    if design.has_tags:
        arrived = (population.log_survival - staying) * data["is_tagged_age"]
        found["immigration"] = mean(tf.reduce_mean(arrived[..., : options.ages], -1), steps)
    return found


def variances(design: IntegratedDesign, target: Target, fits: list[Gaussian]) -> pd.DataFrame:
    """Of each answer, by row, under each of some Gaussians that share a mean."""
    joint, data, first = cast(Integrated, target.problem.joint), target.data, fits[0]
    with uncompiled():
        count = len(_answers(design, joint, as_tensors(target.values(first.mean[None], first.centring)), data))
        # With a copy of the point for each answer, one gradient gives them all.
        points = tf.constant(np.tile(first.mean, (count, 1)))
        with tf.GradientTape() as tape:
            tape.watch(points)
            values = target.graphs.values.uncompiled(points, as_tensors(first.centring), data)
            answers = _answers(design, joint, values, data)
            total = tf.linalg.trace(tf.stack(list(answers.values())))
    slopes = tf.convert_to_tensor(tape.gradient(total, points)).numpy()
    found = [np.sum(fit.whitener.pull_back(slopes) ** 2, axis=1) for fit in fits]
    return pd.DataFrame(np.transpose(found), pd.Index(list(answers), name="answer"))


def without(target: Target, source: str) -> Target:
    joint = cast(Integrated, target.problem.joint)
    return target.with_data({"source_weight": np.array([float(each.name != source) for each in joint.sources])})


def source_shares(design: IntegratedDesign, target: Target, fit: Gaussian) -> pd.DataFrame:
    """A row for each answer and source."""
    names = [source.name for source in design.sources if source.nodes[0] in target.problem.data]
    points = fit.draw(antithetic_draws([0], _DRAWS, len(fit.mean)))
    precisions = [
        curvature(own, points, fit.centring, fit.whitener) or fit.precision
        for own in (target, *(without(target, name) for name in names))
    ]
    table = variances(design, target, [gaussian(target, fit.mean, own, fit.centring) for own in precisions])
    whole = table.pop(0)
    shares = 1 - table.rdiv(whole, axis="index").set_axis(pd.Index(names, name="source"), axis="columns")
    return shares.clip(lower=0).stack().rename("share").reset_index()
