"""Draws for the unknown parameters, which bring their own priors."""

import copy
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_enkf.dynamics import Dynamics
from dolfinx_enkf.parallel import Array, warn
from dolfinx_enkf.pde.stepping.reach import array_of
from dolfinx_enkf.priors.prior import Generators
from dolfinx_enkf.priors.random_field import RandomField

_SAME = 1e-6  # of its prior deviation, by which a coefficient may differ from its first guess


class ParameterNoise:
    """Draws for a model's unknown parameters, on the scale of their priors or their drift."""

    def __init__(self, model: Dynamics) -> None:
        layout = model.on_mesh and model.on_mesh.layout
        self._parameters = layout.parameters if layout else []
        self._rows = layout.slices[layout.levels :] if layout else []
        self._comm = model.comm
        self._fields = {}
        self._warned_of: set[str] = set()
        for number, parameter in enumerate(self._parameters):
            if parameter.is_field:
                space = parameter.coefficient.function_space
                free = np.zeros(len(parameter.coefficient.x.array), dtype=bool)
                self._fields[number] = RandomField(
                    space, free, parameter.length, direct=model.factorises
                )
        self.stds = [parameter.std for parameter in self._parameters]
        self.drifts = [parameter.drift for parameter in self._parameters]

    @staticmethod
    def variances(model: Dynamics) -> Array:
        """Return the square of ``std`` on each parameter's rows, and zero on the others."""
        variances = np.zeros(model.size)
        if layout := model.on_mesh and model.on_mesh.layout:
            for one, rows in zip(layout.parameters, layout.slices[layout.levels :], strict=True):
                variances[rows] = one.std**2
        return variances

    @property
    def drifting(self) -> list[str]:
        """The names of the parameters that drift."""
        return [parameter.name for parameter in self._parameters if parameter.drift]

    def scaled(self, factors: ArrayLike) -> "ParameterNoise":
        """Return a copy with a factor on all drifts, or one for each of :attr:`drifting`."""
        drifts = np.array(self.drifts, dtype=float)
        drifts[np.flatnonzero([parameter.drift for parameter in self._parameters])] *= factors
        other = copy.copy(self)
        other.drifts = drifts.tolist()
        return other

    def add(self, block: Array, rngs: Generators, scales: Sequence[float]) -> Array:
        """Add a draw to each column, in place, with one standard deviation for each parameter.

        With :attr:`stds` as the scales, the block holds the prior's first guesses.
        """
        if scales is self.stds:
            self._warn_of_new_guesses(block)
        for number, (parameter, scale) in enumerate(zip(self._parameters, scales, strict=True)):
            rows = block[self._rows[number]]
            if scale and parameter.is_field:
                rows += scale * self._fields[number].sample(rngs)
            elif scale:
                size = np.size(parameter.coefficient.value)
                draws = np.reshape([rng.standard_normal(size) for rng in rngs], (-1, size))
                rows += scale * draws.T[: len(rows)]  # one rank of the group owns all the rows
        return block

    def _warn_of_new_guesses(self, block: Array) -> None:
        """Warn of a coefficient that was set after the prior took its first guess from it.

        Either value may be the one that is meant: a twin experiment sets the truth in between.
        """
        for parameter, rows in zip(self._parameters, self._rows, strict=True):
            guesses = block[rows]
            present = array_of(parameter.coefficient).reshape(-1, 1)[: len(guesses)]
            with np.errstate(all="ignore"):
                held = np.log(present) if parameter.positive else present
                same = np.isclose(guesses, held, rtol=1e-12, atol=_SAME * parameter.std)
            # A prior may bring draws of its own for the parameters, and then has no one guess.
            own_draws = self._comm.allreduce(bool((guesses != guesses[:, :1]).any()))
            if own_draws or parameter.name in self._warned_of:
                continue
            if self._comm.allreduce(not same.all()):
                values = "other values than it holds now"
                if not parameter.is_field and guesses.size:
                    then, now = (
                        ", ".join(f"{x:.10g}" for x in column[:, 0])
                        for column in (parameter.physical(guesses), present)
                    )
                    values = f"{then}, but it holds {now} now"
                message = (
                    f"the parameter {parameter.name!r} has changed since the prior was built. The "
                    f"members start around {values}. Set the first guess before you build the "
                    "prior and the filter, and set it back after making a twin experiment's data"
                )
                warn(self._comm, message, UserWarning)
                self._warned_of.add(parameter.name)
