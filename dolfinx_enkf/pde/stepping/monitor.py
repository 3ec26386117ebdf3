"""Look at a run's own states, at its start and now and then."""

import functools
from collections.abc import Callable, Sequence

from mpi4py import MPI

import numpy as np

from dolfinx_enkf.parallel import Array, warn
from dolfinx_enkf.pde.forms import advice
from dolfinx_enkf.pde.problem import Problem
from dolfinx_enkf.pde.stepping.schedule import Schedule

_PERIOD = 1024  # steps of a batch between two looks, in a long run


class Monitor:
    """Audits the fast path, and gives each piece of advice once. Its calls are collective."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._steps = Schedule(_PERIOD)
        self._failures = Schedule(_PERIOD)
        self._looks = 0
        structure = problem.structure
        self._rows = [
            np.flatnonzero(structure.field_of_row == field)
            for field in np.flatnonzero(structure.differential)
        ]
        # The greatest value of each of those fields that was looked at, and of its negative.
        self._seen = np.full((len(self._rows), 2), -np.inf)
        self._advisers: list[Callable[[Problem, advice.Stage], str | None]] = []
        if problem.scheme.implicit == 2:  # a form in u and u_t
            storage = functools.partial(advice.missing_storage, theta=problem.scheme.theta)
            self._advisers += [advice.previous_step_as_rate, storage]
        self._advisers.append(advice.unbalanced_constraint)

    def due(self, u: Array, *, first: bool, failed: bool) -> bool:
        """Tell whether to look at a step that starts from the block ``u``.

        Args:
            u: The members.
            first: Whether they are new. They are then looked at if they lie far from all so far.
            failed: Whether one of them did not converge.
        """
        due = self._steps.due() or (failed and self._failures.due())
        if not (due or first):
            return False
        columns = (u[rows, 0] for rows in self._rows)
        reach = np.array([[x.max(initial=-np.inf), (-x).max(initial=-np.inf)] for x in columns])
        reach = np.nan_to_num(reach, nan=-np.inf, neginf=-np.inf)
        self._problem.halo.comm.Allreduce(MPI.IN_PLACE, reach, MPI.MAX)
        width = self._seen.sum(axis=1, keepdims=True)
        if due := due or bool((reach > self._seen + width).any()):
            self._seen = np.maximum(self._seen, reach)
        return due

    def check(self, inputs: Sequence[Array], rate: float, failed: np.ndarray) -> bool:
        """Examine one member's stage, and tell whether the fast path, if any, may be trusted.

        Args:
            inputs: Padded blocks of the slots and the parameters.
            rate: The derivative of ``u_t`` by ``u``.
            failed: For each member, whether it did not converge.
        """
        columns = np.flatnonzero(failed == failed.all())
        column = int(columns[self._looks % len(columns)])
        self._looks += 1
        if not self._problem.residual.verify(inputs, column):
            return False
        stage = advice.Stage([x[:, column].copy() for x in inputs], rate, not failed.all())
        for adviser in list(self._advisers):
            with np.errstate(all="ignore"):
                message = adviser(self._problem, stage)
            if message is not None:
                self._advisers.remove(adviser)
                warn(self._problem.halo.comm, message, UserWarning)
        return True
