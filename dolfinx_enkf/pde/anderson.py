"""Anderson acceleration, for each member of a block on its own."""

from collections import deque
from collections.abc import Callable

import numpy as np

from dolfinx_enkf.parallel import Array

_DEPTH = 6


class Anderson:
    """Improves the iteration ``x -= update(x)`` from its last few steps.

    It lets members that are far from the shared Jacobian converge without one of their own.

    Args:
        add_up: Sums an array over the ranks that share the rows.
    """

    def __init__(self, add_up: Callable[[Array], Array] = np.asarray) -> None:
        self._add_up = add_up
        self._last: tuple[Array, Array] | None = None
        self._changes: deque[tuple[Array, Array]] = deque(maxlen=_DEPTH)

    def __call__(self, x: Array, update: Array) -> Array:
        """Return a better update to subtract from ``x``."""
        target = x - update
        if self._last is not None:
            self._changes.append((update - self._last[0], target - self._last[1]))
        self._last = update.copy(), target
        if not self._changes:
            return update
        vectors = [change for change, _ in self._changes]
        products = np.empty((x.shape[1], len(vectors), len(vectors) + 1))
        for i, a in enumerate(vectors):
            for j, b in enumerate([*vectors, update]):
                products[:, i, j] = products[:, j, i] if j < i else np.einsum("ij,ij->j", a, b)
        products = np.nan_to_num(self._add_up(products), posinf=0.0, neginf=0.0)
        gram, right = products[:, :, :-1], products[:, :, -1:]
        lengths = np.sqrt(np.einsum("mii->mi", gram))[:, :, None]
        lengths[lengths == 0] = 1.0
        gram = gram / lengths / lengths.transpose(0, 2, 1) + 1e-12 * np.eye(len(vectors))
        weights = (np.linalg.solve(gram, right / lengths) / lengths)[:, :, 0]
        steps = (step for _, step in self._changes)
        return np.asarray(update + sum(w * step for w, step in zip(weights.T, steps, strict=True)))
