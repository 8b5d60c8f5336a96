"""Block-arrow matrices: blocks that are coupled only through their cluster's coordinates and a few shared ones.

A vector holds each block's coordinates, then each cluster's, then the shared ones. Surveys nested in sites are blocks
in clusters. Without nesting there is one cluster, of width 0. Eliminating in that order fills nothing in, so every
operation here costs time in proportion to the number of blocks.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from tfp_salmonid.inference.runtime.threads import by_blocks

# From this width, inverting triangles one at a time is quicker than inverting a stack of general matrices.
_WIDE = 24
# Up to this width, decomposing every block is quicker than finding the few that need it.
_NARROW = 6


class Parts(NamedTuple):
    """The parts of a matrix that are not zero, each named for its rows, and each block's cluster.

    `local` is [blocks, width, width], `link` [blocks, width, cluster width] and `border` [blocks, width, shared].
    `cluster` is [clusters, cluster width, cluster width] and `cluster_border` [clusters, cluster width, shared].
    """

    local: np.ndarray
    link: np.ndarray
    border: np.ndarray
    cluster: np.ndarray
    cluster_border: np.ndarray
    shared: np.ndarray
    cluster_of: np.ndarray

    @classmethod
    def of_rows(cls, local: np.ndarray, cluster: np.ndarray, shared: np.ndarray, cluster_of: np.ndarray) -> Self:
        """From the blocks' and the clusters' rows, each with its parts side by side."""
        width, cluster_width = local.shape[1], cluster.shape[1]
        parts = *np.split(local, [width, width + cluster_width], -1), *np.split(cluster, [cluster_width], -1)
        return cls(*map(np.ascontiguousarray, parts), shared, cluster_of)  # type: ignore[call-arg]

    def split(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Vectors as columns: [blocks, width, n], [clusters, cluster width, n] and [shared, n]."""
        local, cluster = self.local.shape[:2], self.cluster.shape[:2]
        parts = np.split(np.ascontiguousarray(np.atleast_2d(rows).T), np.cumsum([np.prod(local), np.prod(cluster)]))
        return parts[0].reshape(*local, parts[2].shape[1]), parts[1].reshape(*cluster, parts[2].shape[1]), parts[2]

    def by_cluster(self, by_block: np.ndarray) -> np.ndarray:
        return sums(by_block, self.cluster_of, len(self.cluster))

    def linked(self, by_cluster: np.ndarray) -> np.ndarray | float:
        """Each block's `link` times its cluster's matrix."""
        return self.link @ by_cluster[self.cluster_of] if self.link.size else 0.0


class Triangular(Parts):
    """A linear map in which a block depends on its cluster and on the shared coordinates, and never the reverse."""

    __slots__ = ()


class Whitener(Parts):
    """The square root of a covariance, which turns standard normal `v` into `x`:

    x_shared = shared @ v_shared
    x_cluster = cluster @ v_cluster + cluster_border @ x_shared
    x_block = local @ v_block + link @ x_cluster + border @ x_shared
    """

    __slots__ = ()

    def colour(self, rows: np.ndarray) -> np.ndarray:
        local, cluster, shared = self.split(rows)
        shared = self.shared @ shared
        cluster = self.cluster @ cluster + _times(self.cluster_border, shared)
        return _join(_product(self.local, local) + self.linked(cluster) + _times(self.border, shared), cluster, shared)

    def whiten(self, rows: np.ndarray) -> np.ndarray:
        local, cluster, shared = self.split(rows)
        return _join(
            by_blocks(np.linalg.solve, self.local, local - self.linked(cluster) - _times(self.border, shared)),
            np.linalg.solve(self.cluster, cluster - _times(self.cluster_border, shared)),
            np.linalg.solve(self.shared, shared),
        )

    def pull_back(self, gradients: np.ndarray) -> np.ndarray:
        """Gradients in `x` to gradients in `v`."""
        local, cluster, shared = self.split(gradients)
        cluster = cluster + self.by_cluster(self.link.mT @ local)
        shared = shared + _inner(self.border, local) + _inner(self.cluster_border, cluster)
        return _join(_product(self.local.mT, local), self.cluster.mT @ cluster, self.shared.T @ shared)

    def inverse(self) -> Triangular:
        """dv/dx"""
        local, cluster = by_blocks(np.linalg.inv, self.local), np.linalg.inv(self.cluster)
        of_blocks, of_clusters = (-local @ self.link, -local @ self.border), -cluster @ self.cluster_border
        return Triangular(local, *of_blocks, cluster, of_clusters, np.linalg.inv(self.shared), self.cluster_of)

    def variances(self) -> np.ndarray:
        through = _times(self.cluster_border, self.shared)
        local = _squares(self.local) + _squares(_times(self.border, self.shared) + self.linked(through))
        local += _squares(self.link @ self.cluster[self.cluster_of])
        cluster = _squares(self.cluster) + _squares(through)
        return np.concatenate([local.ravel(), cluster.ravel(), _squares(self.shared)])

    def log_determinant(self) -> float:
        return float(
            sum(by_blocks(np.linalg.slogdet, root)[1].sum() for root in (self.local, self.cluster, self.shared[None]))
        )


class BlockArrow(Parts):
    """A symmetric matrix."""

    __slots__ = ()

    def blend(self, other: "BlockArrow", weight: float) -> "BlockArrow":
        pairs = zip(self[:-1], other[:-1], strict=True)
        return BlockArrow._make([*((1 - weight) * ours + weight * theirs for ours, theirs in pairs), self.cluster_of])

    def times(self, vector: np.ndarray) -> np.ndarray:
        local, cluster, shared = self.split(vector)
        return _join(
            self.local @ local + self.linked(cluster) + _times(self.border, shared),
            self.by_cluster(self.link.mT @ local) + self.cluster @ cluster + _times(self.cluster_border, shared),
            _inner(self.border, local) + _inner(self.cluster_border, cluster) + self.shared @ shared,
        )[0]

    def scaled(self, factors: np.ndarray) -> "BlockArrow":
        """diag(factors) @ self @ diag(factors)"""
        local, cluster, shared = self.split(factors)
        return BlockArrow(
            self.local * local * local.mT,
            self.link * local * cluster[self.cluster_of].mT,
            self.border * local * shared.T,
            self.cluster * cluster * cluster.mT,
            self.cluster_border * cluster * shared.T,
            self.shared * shared * shared.T,
            self.cluster_of,
        )

    def transformed(self, by: Triangular) -> "BlockArrow":
        """by' @ self @ by"""
        link = self.local @ by.link + self.linked(by.cluster)
        border = self.local @ by.border + self.linked(by.cluster_border) + _times(self.border, by.shared)
        cluster = self.by_cluster(self.link.mT @ by.link) + self.cluster @ by.cluster
        cluster_border = self.by_cluster(self.link.mT @ by.border) + self.cluster @ by.cluster_border
        cluster_border += _times(self.cluster_border, by.shared)
        corner = _inner(self.border, by.border) + _inner(self.cluster_border, by.cluster_border)
        corner = by.shared.T @ (corner + self.shared @ by.shared)
        return BlockArrow(
            _product(_product(by.local.mT, self.local), by.local),
            by.local.mT @ link,
            by.local.mT @ border,
            self.by_cluster(by.link.mT @ link) + by.cluster.mT @ cluster,
            self.by_cluster(by.link.mT @ border) + by.cluster.mT @ cluster_border,
            _inner(by.border, border) + _inner(by.cluster_border, cluster_border) + corner,
            self.cluster_of,
        )

    def plus_diagonal(self, diagonal: np.ndarray) -> "BlockArrow":
        parts = zip(("local", "cluster", "shared"), self.split(diagonal), strict=True)
        return self._replace(**{name: getattr(self, name) + own * np.eye(own.shape[-2]) for name, own in parts})

    def detached(self, which: np.ndarray, precision: np.ndarray | float) -> "BlockArrow":
        """Make some coordinates independent of the rest, which are then conditional on them."""
        return self.scaled(1.0 - which).plus_diagonal(which * precision)

    def repaired(self, prior_sd: np.ndarray, floor: float) -> "BlockArrow":
        """A positive definite neighbour, whose curvature is nowhere under `floor` times the prior's."""
        unit = self.scaled(prior_sd)
        local = by_blocks(lambda some: _raise_eigenvalues(some, floor), unit.local)
        solved = by_blocks(np.linalg.solve, local, np.concatenate([unit.link, unit.border], -1))
        link, border = np.split(solved, [unit.link.shape[-1]], -1)
        from_blocks = self.by_cluster(unit.link.mT @ link)
        cluster = _raise_eigenvalues(unit.cluster - from_blocks, floor)
        left = unit.cluster_border - self.by_cluster(unit.link.mT @ border)
        explained = _inner(unit.border, border) + _inner(left, np.linalg.solve(cluster, left))
        shared = _raise_eigenvalues((unit.shared - explained)[None], floor)[0] + explained
        return unit._replace(local=local, cluster=cluster + from_blocks, shared=shared).scaled(1 / prior_sd)

    def whitener(self) -> Whitener:
        """The square root of this precision's inverse."""
        local = by_blocks(_inverse_root, self.local)
        link, border = local.mT @ self.link, local.mT @ self.border
        cluster = _inverse_root(self.cluster - self.by_cluster(link.mT @ link))
        half = cluster.mT @ (self.cluster_border - self.by_cluster(link.mT @ border))
        shared = _inverse_root(self.shared - _inner(border, border) - _inner(half, half))
        return Whitener(local, -local @ link, -local @ border, cluster, -cluster @ half, shared, self.cluster_of)


def sums(rows: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
    """The sum of the rows with each label from 0 to `count`."""
    if not rows.size:
        return np.zeros((count, *rows.shape[1:]))
    members = sparse.csc_array((np.ones(len(rows)), labels, np.arange(len(rows) + 1)), (count, len(rows)))
    return (members @ rows.reshape(len(rows), -1)).reshape(count, *rows.shape[1:])


def _flat(stack: np.ndarray) -> np.ndarray:
    return stack.reshape(stack.shape[0] * stack.shape[1], stack.shape[2])


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return by_blocks(np.matmul, left, right)


def _times(stack: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """As `stack @ matrix`, in one product where NumPy would make one for each block."""
    return (_flat(stack) @ matrix).reshape(*stack.shape[:2], matrix.shape[1])


def _inner(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The sum over blocks of left' @ right."""
    return _flat(left).T @ _flat(right)


def _squares(matrices: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", matrices, matrices)


def _join(local: np.ndarray, cluster: np.ndarray, shared: np.ndarray) -> np.ndarray:
    return np.concatenate([_flat(local), _flat(cluster), shared]).T


def _inverse_root(precision: np.ndarray) -> np.ndarray:
    roots = np.linalg.cholesky(precision)
    if roots.shape[-1] < _WIDE:
        return np.ascontiguousarray(np.linalg.inv(roots).mT)
    inverses = [lapack.dtrtri(root.T)[0] for root in roots.reshape(-1, *roots.shape[-2:])]
    return np.ascontiguousarray(np.reshape(inverses, roots.shape))


def _raise_eigenvalues(matrices: np.ndarray, floor: float) -> np.ndarray:
    result, least = matrices.copy(), floor * np.eye(matrices.shape[-1])
    low = [len(least) <= _NARROW or lapack.dpotrf(matrix - least, clean=False)[1] > 0 for matrix in matrices]
    # Negative curvature marks a direction that bends; its size is a better guide than the floor.
    values, vectors = np.linalg.eigh(matrices[low])
    result[low] = (vectors * np.maximum(np.abs(values), floor)[:, None]) @ vectors.mT
    return result
