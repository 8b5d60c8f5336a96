"""Priors, written as text such as "lognormal(0.4, 0.8)"."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from tfp_salmonid.config import ConfigError
from tfp_salmonid.errors import suggest

REAL, POSITIVE, UNIT = (-math.inf, math.inf), (0.0, math.inf), (0.0, 1.0)
FAMILIES = {
    "normal": ("mean", "sd"),
    "lognormal": ("median", "log_sd"),
    "halfnormal": ("sd",),
    "gamma": ("shape", "rate"),
    "beta": ("a", "b"),
    "uniform": ("low", "high"),
}


@dataclass(frozen=True)
class Prior:
    family: str
    arguments: tuple[float, ...]
    # Of a lognormal with several values, between the log of each and of the next. Empty means independent.
    correlations: tuple[float, ...] = ()
    # With those, each value's median over the first argument.
    multiples: tuple[float, ...] = ()

    def __str__(self) -> str:
        return f"{self.family}({', '.join(f'{value:g}' for value in self.arguments)})"

    def of_logs(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean of correlated values' logs, and the Cholesky factor of their covariance, as a Markov chain."""
        root = np.eye(len(self.correlations) + 1)
        for row, correlation in enumerate(self.correlations, 1):
            root[row] = correlation * root[row - 1] + math.sqrt(1 - correlation**2) * root[row]
        return np.log(self.arguments[0] * np.array(self.multiples)), self.arguments[1] * root

    @property
    def support(self) -> tuple[float, float]:
        if self.family == "uniform":
            return self.arguments[0], self.arguments[1]
        return {"normal": REAL, "beta": UNIT}.get(self.family, POSITIVE)

    @property
    def sd(self) -> float:
        """Roughly the sd of the value, or of its log or logit where it is bounded."""
        if self.family in ("normal", "lognormal"):
            return self.arguments[1]
        shapes = {"gamma": self.arguments[:1], "beta": self.arguments, "halfnormal": (1.0,), "uniform": (1.0, 1.0)}
        return math.sqrt(sum(1 / shape + 1 / (2 * shape**2) for shape in shapes[self.family]))

    def scores(self, values: np.ndarray) -> np.ndarray:
        """`values` [draw, value] on the scale on which this prior is independent standard normals."""
        from scipy import special

        first, last = self.arguments[0], self.arguments[-1]
        if self.correlations:
            mean, root = self.of_logs()
            return np.linalg.solve(root, (np.log(values) - mean).T).T
        if self.family in ("normal", "lognormal"):
            return (values - first if self.family == "normal" else np.log(values / first)) / last
        below = {
            "halfnormal": lambda: special.erf(values / first / math.sqrt(2)),
            "gamma": lambda: special.gammainc(first, last * values),
            "beta": lambda: special.betainc(first, last, values),
            "uniform": lambda: (values - first) / (last - first),
        }
        return special.ndtri(below[self.family]().clip(1e-15, 1 - 1e-15))

    def quantile(self, probability: float) -> float:
        first, last, normal = self.arguments[0], self.arguments[-1], NormalDist().inv_cdf
        if self.family in ("gamma", "beta"):
            # SciPy is slow to import, and `check` seldom needs it.
            from scipy import special

        formulas = {
            "normal": lambda p: first + last * normal(p),
            "lognormal": lambda p: first * math.exp(last * normal(p)),
            "halfnormal": lambda p: first * normal((1 + p) / 2),
            "gamma": lambda p: special.gammaincinv(first, p) / last,
            "beta": lambda p: special.betaincinv(first, last, p),
            "uniform": lambda p: first + p * (last - first),
        }
        return float(formulas[self.family](probability))


def parse_prior(text: str, key: str) -> Prior:
    match = re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", text)
    if not match:
        raise ConfigError(f'{key}: cannot read {text[:80]!r}. Write a prior as "normal(0, 1)".')
    family = match[1].lower().replace("_", "")
    if family not in FAMILIES:
        raise ConfigError(f"{key}: unknown distribution '{match[1]}'. {suggest(family, FAMILIES)}")
    try:
        values = tuple(float(part) for part in match[2].split(","))
    except ValueError:
        values = ()
    if len(values) != len(FAMILIES[family]) or not all(map(math.isfinite, values)):
        raise ConfigError(f"{key}: write {family}({', '.join(FAMILIES[family])}) with numbers.")
    if family == "uniform":
        if values[0] >= values[1]:
            raise ConfigError(f"{key}: {text!r} is empty. Put the lower limit first.")
    elif min(values[family == "normal" :]) <= 0:
        raise ConfigError(f"{key}: {text!r} has a scale or shape that is not above 0. Correct it.")
    return Prior(family, values)


class Priors:
    """Hands out the user's prior or the default, and remembers which were asked for."""

    def __init__(self, chosen: Mapping[str, str], overrides: Mapping[str, str] | None = None) -> None:
        self._chosen = dict(chosen)
        self.overrides = dict(overrides or {})
        self._known: set[str] = set()
        self.used: dict[str, Prior] = {}

    def get(self, name: str, default: str, domain: tuple[float, float], *general: str) -> Prior:
        """`general` are keys that set several priors at once; `name` wins over them, and each over the next."""
        keys = [name, *general]
        self._known.update(keys)
        key = next((key for key in keys if key in self._chosen), name)
        default = next((self.overrides[key] for key in keys if key in self.overrides), default)
        prior = parse_prior(self._chosen.get(key, default), f"priors.{key}")
        if prior.support[0] < domain[0] or prior.support[1] > domain[1]:
            raise ConfigError(
                f"priors.{key}: {prior} allows values outside {domain[0]:g} to {domain[1]:g}. "
                f"Use one that stays inside, such as {default}."
            )
        self.used[name] = prior
        return prior

    def allow(self, names: Iterable[str]) -> None:
        """Keys that other data would use."""
        self._known.update(names)

    def refuse_unknown(self) -> None:
        for name in sorted(set(self._chosen) - self._known):
            raise ConfigError(f"unknown key 'priors.{name}'. {suggest(name, sorted(self._known))}")
