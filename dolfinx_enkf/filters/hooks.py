"""Changes that a user makes to the members after each analysis."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dolfinx_enkf.dynamics import Dynamics
from dolfinx_enkf.parallel import Array, together


class Bounds:
    """Clips the members' nodal values, for example to keep a concentration from going negative.

    Args:
        lower: The least value.
        upper: The greatest value.
        field: The name of one field. By default all fields, but no parameters, are clipped.
    """

    def __init__(
        self, lower: float = -math.inf, upper: float = math.inf, *, field: str | None = None
    ) -> None:
        if not lower < upper:
            raise ValueError(f"lower must be below upper, got {lower!r} and {upper!r}")
        self.lower, self.upper, self.field = lower, upper, field


type Hook = Bounds | Callable[[Any], Any]


def on_blocks(hook: Hook, model: Dynamics) -> Callable[[Array, float], Array]:
    """Return a function that applies ``hook`` to a block of states at a time."""
    if isinstance(hook, Bounds):
        named = {part.name: part.rows for part in model.parts if part.kind == "state"}
        if hook.field is not None and hook.field not in named:
            raise ValueError(
                f"Bounds names the field {hook.field!r}, but the fields are {list(named)}"
            )
        rows = model.state_rows if hook.field is None else named[hook.field]

        def clip(block: Array, _: float) -> Array:
            block = block.copy()
            block[rows] = block[rows].clip(hook.lower, hook.upper)
            return block

        return clip
    if not callable(hook):
        raise ValueError("after_analysis takes Bounds, a function of one member, or a list of them")

    def each(block: Array, time: float) -> Array:
        block, rows = block.copy(), model.state_rows
        for column, output in enumerate(model.outputs(block, time).T):
            member = model.wrap(output)
            with together(model.comm):
                changed = hook(member)
                block[rows, column] = model.unwrap(member if changed is None else changed)[rows]
                if not np.isfinite(block[:, column]).all():
                    raise ValueError("after_analysis left NaN or infinite values in a member")
        return block

    return each
