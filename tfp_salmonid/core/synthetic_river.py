"""A made-up river round a simulated study's sites."""

import numpy as np
import pandas as pd
from scipy import optimize, sparse
from scipy.sparse import csgraph
from scipy.spatial import Delaunay

from tfp_salmonid.config import ConfigError, Simulation
from tfp_salmonid.data.rivers.network import down_to_outlet, upstream_sums

_USUAL_M, _METRES_A_DEGREE, _LATITUDE, _LONGITUDE = 600, 111_200, 57.0, -4.0


def network(count: int, rng: np.random.Generator) -> pd.DataFrame:
    """Reaches that drain an oval catchment by the easiest way. The first is the outlet, and `parent` is -1 there."""
    radius, angle = np.sqrt((np.arange(count) + 0.5) / count), np.arange(count) * np.pi * (3 - np.sqrt(5))
    points = np.column_stack([1.3 * radius * np.cos(angle), radius * np.sin(angle) / 1.3]) * np.sqrt(count / np.pi)
    points = _USUAL_M * (points + rng.uniform(-0.3, 0.3, points.shape))
    points = points[np.argsort(points[:, 0])]
    first, second = np.unique(np.sort(Delaunay(points).simplices[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)), axis=0).T
    cost = np.linalg.norm(points[first] - points[second], axis=1) ** 3 * rng.lognormal(0, 0.8, len(first))
    parent = csgraph.dijkstra(sparse.csr_matrix((cost, (first, second)), (count, count)), False, 0, True)[1].clip(-1)
    length = np.where(parent < 0, _USUAL_M, np.linalg.norm(points - points[parent], axis=1)).round()
    names = np.array([f"R{number + 1}" for number in range(count)], object)
    table = pd.DataFrame(
        {"reach": names, "downstream": np.append(names, "")[parent], "length_m": length, "parent": parent}
    )
    table["width_m"] = (2 * (upstream_sums(parent, length) / 1000) ** 0.35 * rng.lognormal(0, 0.15, count)).round(1)
    east, north = points.T / _METRES_A_DEGREE
    return table.assign(
        latitude=(_LATITUDE + north).round(5), longitude=(_LONGITUDE + east / np.cos(np.radians(_LATITUDE))).round(5)
    )


def smooth(reaches: pd.DataFrame, range_m: float, rng: np.random.Generator) -> np.ndarray:
    """Standard normal values that are alike in neighbouring reaches."""
    parent = reaches["parent"].to_numpy()
    kept = np.exp(-reaches["length_m"].to_numpy() / range_m) * (parent >= 0)
    return down_to_outlet(parent, np.sqrt(1 - kept**2) * rng.standard_normal(len(parent)), kept)


def with_river(tables: dict[str, pd.DataFrame], plan: Simulation, seed: int) -> dict[str, pd.DataFrame]:
    """The sites lie in reaches whose covariates are like their own. Only the sites have a true density."""
    if "area_m2" not in tables.get("surveys", ()) or plan.reaches < 2 * max(plan.sites, 2):
        raise ConfigError("simulate.reaches: this needs a model of surveys with areas, and two reaches for each site.")
    rng, sites = np.random.default_rng([seed, 12]), tables["surveys"][["site"]].drop_duplicates(ignore_index=True)
    reaches, made = network(plan.reaches, rng), dict(tables)
    apart = rng.random((len(sites), plan.reaches)) / 10
    names = [name.casefold() for name, level in plan.covariates.items() if level == "site"]
    for name in names:
        sites[name] = made["covariates"].groupby("site")[name].first()[sites["site"]].to_numpy()
        reaches[name] = (10 + 2 * smooth(reaches, 8 * _USUAL_M, rng)).clip(0.1).round(3)
        apart += np.abs(sites[[name]].to_numpy() - reaches[name].to_numpy())
    if names:
        made["covariates"] = made["covariates"].drop(columns=names)
    chosen = optimize.linear_sum_assignment(apart)[1]
    reaches.loc[chosen, names] = sites[names].to_numpy()
    sites = sites.join(reaches.loc[chosen, ["reach", "latitude", "longitude"]].reset_index(drop=True))
    return made | {"sites": sites, "reaches": reaches.drop(columns="parent")}
