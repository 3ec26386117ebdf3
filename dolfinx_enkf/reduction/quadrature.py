"""Hyper-reduction: a few cells and facets, with weights, that stand for the whole mesh.

The weights are positive and fitted to sample states, as in energy-conserving sampling and
weighting. Entities are added greedily, several at a time.
"""

from collections.abc import Callable, Sequence

from mpi4py import MPI

import numpy as np
from scipy import linalg

from dolfinx_enkf.parallel import Array, Indices, total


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
    starts = np.cumsum([0, *(len(rows) for rows, _ in contributions)])
    samples = contributions[0][1].shape[2]
    assembled = np.zeros((len(test), samples))
    for rows, values in contributions:
        for k in range(samples):
            assembled[:, k] += np.bincount(rows.ravel(), values[:, :, k].ravel(), len(test))
    target = total(comm, test.T @ assembled).ravel()
    reach = np.einsum("ij,ij->i", test, test)
    norms = np.concatenate(
        [np.einsum("eik,eik,ei->e", v, v, reach[rows]) for rows, v in contributions]
    )
    norms = np.sqrt(norms) + 1e-300

    def column(entity: int) -> Array:
        integral = np.searchsorted(starts, entity, side="right") - 1
        rows, values = (array[entity - starts[integral]] for array in contributions[integral])
        return np.asarray(test[rows].T @ values).ravel()

    chosen = np.zeros((0, 2), dtype=np.int64)  # rank and entity
    columns, gram = np.zeros((0, len(target))), np.zeros((0, 0))
    weights, residual, goal = np.zeros(0), target, tolerance * float(target @ target)
    for _ in range(40):
        if residual @ residual <= goal:
            mine = chosen[:, 0] == comm.rank
            return chosen[mine, 1], weights[mine]
        if len(chosen) >= most:
            break
        field = test @ residual.reshape(-1, samples)
        scores = np.concatenate(
            [np.einsum("eik,eik->e", v, field[rows]) for rows, v in contributions]
        )
        scores /= norms
        scores[chosen[chosen[:, 0] == comm.rank, 1]] = 0.0
        wanted = max(16, len(chosen) // 3)
        candidates, new = _best(scores, column, comm, 4 * wanted)
        if not len(candidates):
            break
        kept = _unlike(new, wanted)
        chosen, new = np.vstack([chosen, candidates[kept]]), new[kept]
        cross = columns @ new.T
        columns, gram = np.vstack([columns, new]), np.block([[gram, cross], [cross.T, new @ new.T]])
        kept, weights = _positive_fit(gram, columns @ target)
        chosen, columns, gram = chosen[kept], columns[kept], gram[np.ix_(kept, kept)]
        residual = target - weights @ columns
    return None


def _best(
    scores: Array, column: Callable[[int], Array], comm: MPI.Intracomm, count: int
) -> tuple[Indices, Array]:
    """Return the entities with the highest positive scores on all ranks, best first."""
    mine = np.argsort(-scores)[:count]
    mine = mine[scores[mine] > 0]
    everyone = np.sort(np.concatenate(comm.allgather(scores[mine])))[::-1]
    if not len(everyone):
        return np.zeros((0, 2), dtype=np.int64), np.zeros((0, 0))
    mine = mine[scores[mine] >= everyone[:count][-1]]
    offers = [(scores[entity], comm.rank, entity, column(entity)) for entity in mine]
    if comm.size > 1:
        offers = sorted((o for some in comm.allgather(offers) for o in some), key=lambda o: -o[0])
    return np.array([offer[1:3] for offer in offers]), np.array([offer[3] for offer in offers])


def _unlike(columns: Array, count: int) -> list[int]:
    """Pick the first columns that differ enough from each other; neighbours tend to score alike."""
    gram = columns @ columns.T
    lengths = np.sqrt(gram.diagonal()) + 1e-300
    alike = gram / np.outer(lengths, lengths) > 0.6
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
