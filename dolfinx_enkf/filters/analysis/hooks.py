"""Changes that a user makes to the members after each analysis."""

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_enkf import checks
from dolfinx_enkf.dynamics import Dynamics
from dolfinx_enkf.ensembles.ensemble import Levels
from dolfinx_enkf.parallel import Array, together
from dolfinx_enkf.pde.member import as_member


class Bounds:
    """Clips the members' nodal values, for example to keep a concentration from going negative.

    Args:
        lower: The least value.
        upper: The greatest value.
        field: The name of one field. By default all fields, but no parameters, are clipped.

    Example:
        >>> enkf = da.EnKF(model, sensors, prior, members=8, after_analysis=da.Bounds(0.0, 1.0))
    """

    def __init__(
        self, lower: float = -math.inf, upper: float = math.inf, *, field: str | None = None
    ) -> None:
        if not all(isinstance(x, numbers.Real) for x in (lower, upper)) or not lower < upper:
            raise ValueError(f"lower must be a number below upper, got {lower!r} and {upper!r}")
        self.lower = lower
        self.upper = upper
        self.field = field


type Hook = Bounds | Callable[[Any], Any]


class Hooks:
    """Applies a user's hooks to every member, and then restores the boundary conditions."""

    def __init__(self, hooks: Hook | Sequence[Hook] | None, model: Dynamics) -> None:
        self._model = model
        self.given = checks.listed(hooks)
        self._changes = [
            _clipping(hook, model) if isinstance(hook, Bounds) else _calling(hook, model)
            for hook in self.given
        ]

    def __call__(self, levels: Levels, time: float) -> Levels:
        """Return the changed levels. Members on a basis stay lifted until their next forecast."""

        def adjust(block: Array) -> Array:
            for change in self._changes:
                block = change(block, time)
            return self._model.constrain(block, time)

        if not self._changes:
            return levels
        return [level.map(lambda ensemble: ensemble.changed(adjust)) for level in levels]


def _clipping(bounds: Bounds, model: Dynamics) -> Callable[[Array, float], Array]:
    named = {part.name: part.rows for part in model.parts if not part.is_parameter}
    if bounds.field is not None and bounds.field not in named:
        raise ValueError(f"Bounds names the field {bounds.field!r}, but the fields are {[*named]}")
    rows = model.state_rows if bounds.field is None else named[bounds.field]

    def clip(block: Array, _: float) -> Array:
        block = block.copy()
        block[rows] = block[rows].clip(bounds.lower, bounds.upper)
        return block

    return clip


def _calling(hook: Callable[[Any], Any], model: Dynamics) -> Callable[[Array, float], Array]:
    if not callable(hook) or isinstance(hook, type):
        raise ValueError(
            "after_analysis takes Bounds(...), a function of one member, or a list of them"
        )

    def each(block: Array, time: float) -> Array:
        block = block.copy()
        rows = model.state_rows
        for column, output in enumerate(model.outputs(block, time).T):
            with as_member(model, output, time) as member, together(model.comm):
                changed = hook(member)
                kind = fem.Function if isinstance(member, fem.Function) else type(member)
                if not (changed is None or isinstance(changed, kind)):
                    raise ValueError(
                        "after_analysis must change the member in place and return nothing, or "
                        f"return a {kind.__name__}; it returned a {type(changed).__name__}"
                    )
                block[rows, column] = model.unwrap(member if changed is None else changed)[rows]
                if not np.isfinite(block[:, column]).all():
                    raise ValueError("after_analysis left NaN or infinite values in a member")
        return block

    return each
