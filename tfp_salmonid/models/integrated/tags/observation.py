"""Tagged fish as a source of data: each one's history, and the scars of lost tags."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from tfp_salmonid.backend import tf, tfd
from tfp_salmonid.observations.observation import Labelled, Observation


class Tags(Observation):
    name, nodes = "tags", ("recaptures", "lost_tags")

    def arrays(self, design: Any) -> dict[str, np.ndarray]:
        """These wait for a first reading of the ages: see `arrays.own_arrays`."""
        return {}

    def distributions(self, expected: Any, data: Any) -> dict[str, Any]:
        from tfp_salmonid.models.integrated.tags.recaptures import Recaptures

        nodes: dict[str, Any] = {"recaptures": Recaptures(expected.tags, data, expected.model.seasons)}
        if "lost_tags" in data:
            # Each fish that still has its tag stands for the odds of having lost it in that time.
            odds = tf.math.expm1(expected.tags.loss[..., None] * data["years_tagged"])
            nodes["lost_tags"] = tfd.Poisson(tf.linalg.matvec(data["tags_kept"], odds) + 1e-3)
        return nodes

    def log_kernel(self, name: str, node: Any, data: Any) -> tf.Tensor | None:
        from tfp_salmonid.models.integrated.tags.by_capture import by_survey

        return by_survey(node.rates, data, node.seasons) if name == "recaptures" else None

    def labelled(self, design: Any, observed: Mapping[str, np.ndarray]) -> Labelled:
        """Every fish's history would be too large to keep, so they are counted by survey."""
        return {name: ({}, observed[name]) for name in ("recaptured", "lost_tags") if name in observed}
