"""Which sites a fish can move between, and where it may have been while it was not seen."""

import numpy as np
import pandas as pd
from scipy.sparse import csgraph

from tfp_salmonid.config import Config, ConfigError
from tfp_salmonid.data.io.files import fold
from tfp_salmonid.errors import counted, suggest
from tfp_salmonid.models.tagging.options import Options

# From this many sites, most pairs see no move at all, and a parameter for each would only slow the fit.
MANY_SITES = 8
# Where so few recaptures are at another site, a missed fish is not followed along paths that are so much less
# likely than its likeliest.
FEW_MOVES, _NEGLIGIBLE = 0.1, 1e-4


class Links:
    """`allowed` is [from, to], with staying always allowed. `moved` is the share of recaptures at another site.

    If only some pairs are linked, `destinations` [site, link] lists each site's, and is filled up with other sites.
    """

    def __init__(self, config: Config, options: Options, sites: list[str], captures: pd.DataFrame) -> None:
        self._sites, again = sites, captures["fish"].duplicated().to_numpy()
        origin, end = captures["s"].shift(fill_value=0).to_numpy()[again], captures["s"].to_numpy()[again]
        self.moved, links = float(np.mean(origin != end)) if again.any() else 0.0, options.links
        if links == "auto":
            is_asked = any("movement" in key for key in (*config.formulas, *config.screen, *config.priors))
            links = "observed" if len(sites) >= MANY_SITES and (self.moved or not is_asked) else "all"
        staying = np.eye(len(sites), dtype=bool)
        self.allowed, self.is_observed = staying | (links == "all"), links == "observed"
        if links != "all":
            pairs = (origin, end) if self.is_observed else self._positions(options.links, "links")
            self.allowed[pairs] = self.allowed[pairs[::-1]] = True
        self.allowed[self._positions(options.barriers, "barriers")] = False
        self.allowed = staying if options.mark_groups_apart else self.allowed
        self.distance = csgraph.shortest_path(self.allowed.astype(float), unweighted=True)
        self.network = csgraph.connected_components(self.allowed, connection="weak")[1]
        others = self.allowed & ~staying
        ranked = np.argsort(2 * staying - others, axis=1, kind="stable")
        self.destinations = None if links == "all" else ranked[:, : others.sum(axis=1).max()]
        seen = 0.5 * self.allowed
        np.add.at(seen, (origin, end), self.allowed[origin, end])
        self._pairs = np.nonzero(self.allowed)
        # Minus the log of each move's rough chance; and the least sum of those between two sites, by intervals.
        self._cost = -np.log((seen / seen.sum(axis=1, keepdims=True))[self._pairs])
        self._least_costs = [np.where(staying, 0, np.inf)]

    def arrays(self) -> dict[str, np.ndarray]:
        found = {"allowed": self.allowed.astype(float)}
        if self.destinations is None or not self.destinations.size:
            return found
        return found | {"destinations": np.eye(len(self.allowed))[self.destinations]}

    def note(self) -> str:
        pairs = int(np.triu(self.allowed | self.allowed.T, 1).sum())
        seen = f"only within the {counted(pairs, 'pair')} of sites between which one was seen to move"
        return (
            f"Fish are taken to move {seen if pairs else 'between no sites, since none was seen to'}. "
            'To allow other moves, list the pairs in options.links, or set it to "all".'
        )

    def paths(self, origin: int, end: int, intervals: int) -> np.ndarray:
        """Rows of (interval, from, to): the moves by which a fish may have gone unseen between two captures.

        Of the moves to one site in one interval, the likeliest comes first.
        """
        (source, to), least = self._pairs, self._least_costs
        while len(least) <= intervals:
            least.append(np.full_like(least[0], np.inf))
            np.minimum.at(least[-1].T, to, (least[-2][:, source] + self._cost).T)
        costs = np.array([least[n][origin, source] + least[intervals - 1 - n][to, end] for n in range(intervals)])
        excess = costs + self._cost - least[intervals][origin, end]
        limit = -np.log(_NEGLIGIBLE) if self.destinations is not None and self.moved < FEW_MOVES else np.inf
        interval, pair = np.nonzero(excess < limit)
        return np.column_stack([interval, source[pair], to[pair]])[np.argsort(excess[interval, pair], kind="stable")]

    def _positions(self, pairs: object, key: str) -> tuple[np.ndarray, np.ndarray]:
        known, found = [fold(site) for site in self._sites], []
        for pair in pairs if isinstance(pairs, tuple) else ():
            for site in pair:
                if fold(site) not in known:
                    raise ConfigError(f"options.{key}: there is no site '{site}'. {suggest(site, self._sites)}")
            if fold(pair[0]) == fold(pair[1]):
                raise ConfigError(f"options.{key}: '{pair[0]}' is on both sides of a pair. Write [from, to].")
            found.append([known.index(fold(site)) for site in pair])
        origin, end = np.reshape(found, (-1, 2)).astype(int).T
        return origin, end
