"""Anderson acceleration, for each member of a block on its own."""

from collections import deque
from collections.abc import Callable

import numpy as np

from dolfinx_enkf.parallel import Array
from dolfinx_enkf.pde.kernels import blocks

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
        self._gram = np.empty((0, 0, 0))

    def __call__(self, x: Array, update: Array) -> Array:
        """Return a better update to subtract from ``x``."""
        target = x - update
        if self._last is not None:
            self._changes.append((update - self._last[0], target - self._last[1]))
        self._last = update.copy(), target
        if not self._changes:
            return update
        vectors, steps = zip(*self._changes, strict=True)
        products = self._add_up(blocks.dots(vectors, vectors[-1], update))
        products = np.nan_to_num(products, posinf=0.0, neginf=0.0).T
        gram = self._extend_gram(products[:, 0])
        right = products[:, 1, :, None]
        lengths = np.sqrt(np.einsum("mii->mi", gram))[:, :, None]
        lengths[lengths == 0] = 1.0
        gram = gram / lengths / lengths.transpose(0, 2, 1) + 1e-12 * np.eye(len(vectors))
        weights = (np.linalg.solve(gram, right / lengths) / lengths)[:, :, 0]
        return blocks.combine_columns(weights.T, steps, update)

    def _extend_gram(self, newest: Array) -> Array:
        """Border each member's Gram matrix with the newest change's products with all changes."""
        members, size = newest.shape
        gram = np.empty((members, size, size))
        if size > 1:
            gram[:, :-1, :-1] = self._gram[:, 1 - size :, 1 - size :]
        gram[:, -1, :] = gram[:, :, -1] = newest
        self._gram = gram
        return gram
