"""Take steps of a user's own solver again, to see what they depend on.

A filter has no way to tell a wrong ensemble from a right one. A step must depend on the state, the
parameters, the time and its length, and on nothing else. Anything else that it keeps, such as a
plastic strain, would pass from member to member, and may do so only late in a run.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from dolfinx_enkf import checks
from dolfinx_enkf.parallel import Array, total, warn
from dolfinx_enkf.pde.discretisation import Discretisation
from dolfinx_enkf.pde.parameter import Parameter
from dolfinx_enkf.pde.stepping.reach import Reach, array_of

_REPEATABLE = 1e-3  # of a step's change, by which two tries of it may differ ...
_TOLERANCE = 1e-5  # ... or of the state, which is PETSc's default for an iterative solver
_SCATTER = 10  # factor by which a solver's error may vary from one solve to the next
_IDENTICAL = 1e-9  # of a step's change: with a smaller difference, an input had no effect
_NUDGE = 0.1  # of a parameter's prior deviation, to see whether the step reads it
_PERIOD = 8  # members' steps between two routine repeats, which so add at most an eighth
_NAMED = 6  # suspects in a message

type Take = Callable[..., tuple[Array, str | None]]


class Taken(NamedTuple):
    """One member before and after a step, and the step's ends and length."""

    old: Array
    new: Array
    start: float
    end: float
    length: float


class Replay:
    """Repeats one step in every few, and a whole ensemble's when the step changes something new.

    Args:
        step: The user's step.
        on_mesh: The model's state, parameters and clock.
    """

    def __init__(self, step: Any, on_mesh: Discretisation) -> None:
        self._step = step
        self._rows = on_mesh.functions.rows
        self._layout = on_mesh.layout
        self._clock = on_mesh.clock
        self._comm = on_mesh.layout.comm
        self._harmless: list[str] = []  # values that the step has changed, with no effect so far
        self._unchecked = _PERIOD
        self._checks = 0
        self._parameters_are_checked = False
        self._may_shorten = False
        self.restart()

    def restart(self) -> None:
        """Forget how large the steps of the last run were."""
        self._allowed = np.zeros(len(self._rows))
        self._tolerance: Array | None = None

    def check(
        self, take: Take, taken: Sequence[Taken], earlier: Taken | None, changed: Sequence[str]
    ) -> Taken | None:
        """Examine the step that the members have just taken. It is collective.

        Args:
            take: Takes one member's step.
            taken: The steps of the members that did not fail.
            earlier: What this call returned for the step before, if it was in the same window.
            changed: The names of the other values that have changed during the step.

        Returns:
            A step to repeat later.
        """
        if not taken:
            return earlier
        self._unchecked += len(taken)
        new = [name for name in changed if name not in self._harmless]
        again = list(taken) if self._comm.allreduce(bool(new)) else []
        earlier = earlier or taken[0]
        if due := self._unchecked >= _PERIOD:
            again.append(earlier)  # the most calls lie between the first member's two tries
        if len(taken) >= 2 * _PERIOD:
            again.append(taken[self._checks % len(taken)])  # some members may not feel a history
        for one in again:
            self._check_repeats(take, one, [*new, *(name for name in changed if name not in new)])
        self._harmless += new
        if due:
            self._unchecked = 0
            self._checks += 1
        self._check_inputs(take, taken[0])
        return None if due else earlier

    def _check_repeats(self, take: Take, one: Taken, suspects: Sequence[str]) -> None:
        old, _, *when = one
        if self._differ(take(old, *when)[0], one):
            names = dict.fromkeys(x.rstrip() for xs in self._comm.allgather(suspects) for x in xs)
            listed = ", ".join(list(names)[:_NAMED])
            seen = f" Beside the state, the step changes {listed}." if names else ""
            update = " in step and in update" if self._clock.updates else ""
            raise ValueError(
                f"step(t, dt) gives two results from one state at time "
                f"{checks.time_text(one.start)}, so members would mix.{seen} Add to state every "
                f"function that one step hands to the next, take the time from t{update}, give "
                "randomness as model_noise, and tighten any iterative solver"
            )

    def _differ(self, other: Array, one: Taken) -> bool:
        """Tell whether another result differs from a step's by more than a solver's error."""
        # An iterative solver's error does not shrink as the state comes to rest.
        change, size = self._sizes(one.new - one.old), self._sizes(one.new)
        gap = self._sizes(other - one.new)
        tolerance = _TOLERANCE if self._tolerance is None else self._tolerance
        self._allowed = np.max([self._allowed, _REPEATABLE * change, tolerance * size], axis=0)
        # A field that should be zero is all round-off, so it is judged against the others too.
        if (gap > np.maximum(self._allowed, _IDENTICAL * size.max())).any():
            return True
        if self._tolerance is None and change.any():  # the first repeat shows the solver's error
            share = np.nan_to_num(gap / np.where(size > 0, size, np.inf))
            self._tolerance = np.maximum(_SCATTER * np.minimum(share, _REPEATABLE), _TOLERANCE)
        return False

    def _check_inputs(self, take: Take, one: Taken) -> None:
        """See that the step reads the parameters and its length, unless that is settled."""
        old, new, start, end, length = one
        shortened = length != self._clock.dt and not self._may_shorten
        if self._parameters_are_checked and not shortened:
            return
        change = self._sizes(new - old)
        if not change.any():
            return

        def is_same(member: Array, *when: float) -> bool:
            return bool((self._sizes(take(member, *when)[0] - new) <= _IDENTICAL * change).all())

        if not self._parameters_are_checked:
            for parameter, rows in zip(
                self._layout.parameters, self._layout.slices[1:], strict=True
            ):
                nudged = old.copy()
                nudged[rows] += _NUDGE * parameter.std
                no_effect = is_same(nudged, start, end, length)
                held = array_of(parameter.coefficient).ravel()[: len(nudged[rows])]
                if no_effect and self._comm.allreduce(
                    (held != parameter.physical(nudged[rows])).any()
                ):
                    message = (
                        f"step or update overwrites the parameter {parameter.name!r}, so the "
                        "members' own values have no effect. Leave it to the model to set it"
                    )
                    warn(self._comm, message, UserWarning)
                else:
                    self._check_parameter(parameter, start, no_effect)
            self._parameters_are_checked = True
        if shortened:
            middle = start + length / 2
            halves = (start, middle), (middle, end)
            # A step with no rate, as in plasticity, needs no dt. A second one changes nothing.
            if any(is_same(old, *ends, length / 2) for ends in halves) and self._differ(
                take(new, start, end, length)[0], one
            ):
                raise ValueError(
                    f"step(t, dt) gives the same result for another dt, and a step of {length:g} "
                    f"is needed from time {checks.time_text(start)}. Make the step use its "
                    f"argument dt, or give times that are whole steps of {self._clock.dt:g} apart"
                )
            self._may_shorten = True

    def _check_parameter(self, parameter: Parameter, time: float, no_effect: bool) -> None:
        """Warn of a parameter that the step cannot follow.

        One that has no effect yet, such as a yield stress, is fine if the step has it in reach.
        """
        reach = Reach(self._step, *self._clock.updates)
        holders = reach.readers(parameter.coefficient)
        hidden = reach.has_hidden_forms
        assembles = reach.has_problem or any("assemble_matrix" in word for word in reach.words)
        only_lifted = (
            "apply_lifting" in reach.words
            and not assembles
            and any(isinstance(x, fem.Form) and x.rank == 2 for x in holders)
            and not any(x is parameter.coefficient for x in holders)
        )
        if no_effect and self._comm.allreduce(only_lifted or not (holders or hidden)):
            fault = f"had no effect on the step from time {checks.time_text(time)}"
        elif self._comm.allreduce(only_lifted):
            fault = "stands in a bilinear form whose matrix the step does not assemble again"
        else:
            return
        advice = "Whatever depends on it must be assembled inside step"
        warn(self._comm, f"the parameter {parameter.name!r} {fault}. {advice}", UserWarning)

    def _sizes(self, member: Array) -> Array:
        """Return the Euclidean norm of each function's values."""
        squares = [member[rows] @ member[rows] for rows in self._rows]
        return np.sqrt(total(self._comm, squares))
