"""Show one member to a user's function."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from dolfinx_enkf.dynamics import Dynamics
from dolfinx_enkf.parallel import Array, uninterrupted


@contextmanager
def as_member(model: Dynamics, output: Array, time: float) -> Iterator[Any]:
    """Yield a member's state, while the user's coefficients hold its parameters. It is collective.

    Args:
        model: The model.
        output: A column of ``model.outputs(block, time)``, which has brought the data to the time.
        time: That time.
    """
    if model.on_mesh is None or not model.on_mesh.layout.parameters:
        yield model.wrap(output)
        return
    layout = model.on_mesh.layout
    with uninterrupted(), ExitStack() as stack:
        if model.weak_form is None:  # here update may compute data from a parameter
            stack.callback(model.on_mesh.clock.set, time)
        slices = layout.output_slices[layout.levels :]
        for parameter, rows in zip(layout.parameters, slices, strict=True):
            stack.enter_context(parameter.restored())
            parameter.assign(output[rows], layout.comm)
        if model.weak_form is None:
            model.on_mesh.clock.set(time)
        yield model.wrap(output)
