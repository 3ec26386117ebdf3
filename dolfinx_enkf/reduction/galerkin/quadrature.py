"""Hyper-reduction: a few cells and facets, with weights, that stand for the whole mesh.

The weights are positive and fitted to sample states, as in energy-conserving sampling and
weighting (ECSW). Entities are added greedily, several at a time.
"""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from scipy import linalg, sparse

from dolfinx_enkf.parallel import Array, Indices, total

_ROUNDS = 40  # each adds a third more entities, or 16, so these are enough for the largest rule
_ALIKE = 0.6  # the cosine above which two candidates count as the same


def fit_rule(
    contributions: Sequence[tuple[Indices, Array]],
    test: Array,
    comm: MPI.Intracomm,
    tolerance: float,
    most: int,
) -> tuple[Indices, Array] | None:
    """Choose entities whose weighted sum reproduces the projected sum over all of them.

    Args:
        contributions: For each integral, every entity's rows and its values there, by sample.
        test: The projection, with a column for each reduced equation.
        comm: The ranks that share the mesh.
        tolerance: The squared error allowed, as a share of the sum's squared norm.
        most: The largest number of entities that is worth having.

    Returns:
        This rank's entities and their weights, or ``None`` if ``most`` are not enough.
    """
    entities = _Entities(contributions, test, comm)
    target = entities.projected_sum()
    chosen = np.zeros((0, 2), dtype=np.int64)  # rank and entity
    columns = np.zeros((0, len(target)))
    gram = np.zeros((0, 0))
    weights = np.zeros(0)
    residual = target
    goal = tolerance * float(target @ target)
    for _ in range(_ROUNDS):
        mine = chosen[:, 0] == comm.rank
        if residual @ residual <= goal:
            return chosen[mine, 1], weights[mine]
        wanted = min(max(16, len(chosen) // 3), most - len(chosen))
        candidates, new = entities.best(residual, 4 * wanted, without=chosen[mine, 1])
        if not len(candidates):
            break
        added = _unlike(new, wanted)
        chosen = np.vstack([chosen, candidates[added]])
        new = new[added]
        cross = columns @ new.T
        columns = np.vstack([columns, new])
        gram = np.block([[gram, cross], [cross.T, new @ new.T]])
        kept, weights = _positive_fit(gram, columns @ target)
        chosen = chosen[kept]
        columns = columns[kept]
        gram = gram[np.ix_(kept, kept)]
        residual = target - weights @ columns
    return None


class _Entities:
    """The least-squares problem's columns, one for each entity. They are formed only on demand."""

    def __init__(
        self, contributions: Sequence[tuple[Indices, Array]], test: Array, comm: MPI.Intracomm
    ) -> None:
        self._parts = contributions
        self._test = test
        self._comm = comm
        self._starts = np.cumsum([0, *(len(rows) for rows, _ in contributions)])
        self._samples = contributions[0][1].shape[2]
        reach = np.einsum("ij,ij->i", test, test)
        squares = [np.einsum("eik,eik,ei->e", v, v, reach[rows]) for rows, v in contributions]
        self._lengths = np.sqrt(np.concatenate(squares)) + 1e-300  # roughly those of the columns

    def projected_sum(self) -> Array:
        """Return the sum of all the columns."""
        assembled = np.zeros((len(self._test), self._samples))
        for rows, values in self._parts:
            count = rows.size
            scatter = sparse.csc_array(
                (np.ones(count), rows.ravel(), np.arange(count + 1)), (len(self._test), count)
            )
            assembled += scatter @ values.reshape(count, self._samples)
        return total(self._comm, self._test.T @ assembled).ravel()

    def best(self, residual: Array, count: int, without: Indices) -> tuple[Indices, Array]:
        """Return the ranks, numbers and columns of the entities most like the residual."""
        comm = self._comm
        field = self._test @ residual.reshape(-1, self._samples)
        products = [np.einsum("eik,eik->e", v, field[rows]) for rows, v in self._parts]
        scores = np.concatenate(products) / self._lengths
        scores[without] = 0.0
        mine = np.argsort(-scores)[:count]
        mine = mine[scores[mine] > 0]
        leading = np.sort(np.concatenate(comm.allgather(scores[mine])))[::-1][:count]
        mine = mine[scores[mine] >= leading.min(initial=np.inf)]
        offers = [(scores[entity], comm.rank, entity, self._column(entity)) for entity in mine]
        if comm.size > 1:
            offers = [offer for some in comm.allgather(offers) for offer in some]
            offers.sort(key=lambda offer: -offer[0])
        return np.array([offer[1:3] for offer in offers]), np.array([offer[3] for offer in offers])

    def _column(self, entity: int) -> Array:
        integral = int(np.searchsorted(self._starts, entity, side="right")) - 1
        rows, values = (array[entity - self._starts[integral]] for array in self._parts[integral])
        return np.asarray(self._test[rows].T @ values).ravel()


def _unlike(columns: Array, count: int) -> list[int]:
    """Pick the first columns that differ enough from each other; neighbours tend to score alike."""
    gram = columns @ columns.T
    lengths = np.sqrt(gram.diagonal()) + 1e-300
    alike = gram / np.outer(lengths, lengths) > _ALIKE
    kept: list[int] = []
    for candidate in range(len(columns)):
        if len(kept) < count and not alike[candidate, kept].any():
            kept.append(candidate)
    return kept


def _positive_fit(gram: Array, right: Array) -> tuple[Indices, Array]:
    """Solve the normal equations, dropping entities until all the weights are positive."""
    lengths = np.sqrt(gram.diagonal()) + 1e-300
    gram = gram / np.outer(lengths, lengths) + 1e-12 * np.eye(len(gram))
    kept = np.arange(len(gram))
    while len(kept):
        factor = linalg.cho_factor(gram[np.ix_(kept, kept)])
        weights = linalg.cho_solve(factor, (right / lengths)[kept])
        if (weights > 0).all():
            return kept, weights / lengths[kept]
        kept = kept[weights > 0]
    return kept, np.zeros(0)
