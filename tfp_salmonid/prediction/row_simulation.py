"""A study's own rows with new observations, drawn from a model that has a row for each."""

import numpy as np
import pandas as pd

from tfp_salmonid.backend import as_tensors, tf
from tfp_salmonid.config import Simulation
from tfp_salmonid.core import synthetic
from tfp_salmonid.core.analysis import next_seed
from tfp_salmonid.core.quantities import variable_labels, with_effects
from tfp_salmonid.core.row_design import SIMULATED, RowDesign
from tfp_salmonid.formulas.nodes import draw_priors
from tfp_salmonid.results.estimates import truth_table


def simulate_rows(design: RowDesign, plan: Simulation, seed: int) -> dict[str, pd.DataFrame]:
    joint, rates, rng = design.joint(), design.rates.values(), np.random.default_rng(seed)
    truth = synthetic.true_values(plan, joint.variables, rates, design.priors, {})
    masks = synthetic.switches(plan, rates)
    data = as_tensors(design.arrays() | masks)
    drawn = draw_priors(joint.priors(tf.float64), as_tensors(truth), next_seed(rng))
    rows = design.rows.drop(columns=design.joined).assign(**{SIMULATED: design.rows.index + 1})
    for name, node in joint.observations(joint.predictors(drawn, data), data).items():
        rows[name] = node.sample(seed=next_seed(rng)).numpy()
    tables = {"fish": rows}
    if design.joined:
        # Lags are worked out from years that have no rows, so the records go whole.
        tables |= design.records.as_understood()
    values = {name: np.asarray(value)[None] for name, value in drawn.items()}
    labels = variable_labels(design.parameters, rates, design.units())
    return tables | {"truth": truth_table(*with_effects(values, labels, design.rates, masks))}
