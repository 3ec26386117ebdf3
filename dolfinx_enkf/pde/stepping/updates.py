"""Check that a user's ``update`` depends on the time alone."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from dolfinx_enkf import checks
from dolfinx_enkf.parallel import Array, uninterrupted, warn
from dolfinx_enkf.pde.discretisation import Discretisation
from dolfinx_enkf.pde.stepping.reach import Reach, array_of, changed, copies

_REPEATABLE = 1e-3  # of the data's change over a window, by which two calls for one time may differ
_ROUND_OFF = 1e-12  # the same as a share of the data
_SOLVED = 1e-4  # the same if update solves for them, perhaps from its last solution
_NUDGE = 1e-3  # relative change of a parameter, to see whether update reads it
_FAR = 1e3  # factor on the state for the same purpose, which must also cross any threshold
_LONGEST = 2**16  # entries of a plain array that is compared


class UpdateCheck:
    """Runs ``update`` through each new window before the members do, and then goes back.

    Members, levels and trials pass through a window in turn, and share the data. An ``update``
    that counts its calls, or leaves a switch as it found it, gives each of them other data.

    Args:
        on_mesh: The model's clock, state and parameters.
        form_data: Returns the data of a model that has a form.
        step: The step of one that has none.
    """

    def __init__(
        self,
        on_mesh: Discretisation,
        *,
        form_data: Callable[[], list[Array]] | None = None,
        step: Any = None,
    ) -> None:
        self._clock = on_mesh.clock
        self._comm = on_mesh.layout.comm
        self._parameters = on_mesh.layout.parameters
        stepped = [x for slot in on_mesh.statement.slots for x, _ in slot]
        self._state = [*on_mesh.functions.given, *stepped]
        self._form_data = form_data
        self._step = step
        self._checked = math.inf, -math.inf  # the span of time that has passed the check
        self._warned_of_state = False
        self._noise = _ROUND_OFF

    def __call__(self, times: Array) -> None:
        """Raise a ``ValueError`` if the data for these times depend on more. It is collective."""
        first, last = self._checked
        if not self._clock.updates or len(times) < 2 or first <= times[0] <= times[-1] <= last:
            return
        goes_on = first <= times[0] <= last
        reach = Reach(*self._clock.updates)
        self._noise = _SOLVED if reach.has_problem else _ROUND_OFF
        state = [array_of(x) for x in self._state]
        unknown = [array_of(one.coefficient) for one in self._parameters]
        named = reach.data()
        data = {name: x for name, x in named.items() if not _overlaps(x, [*state, *unknown])}
        if self._step is not None:  # a function that the step does not read is work space
            of_step = Reach(self._step)
            data = {
                name: x
                for name, x in data.items()
                if of_step.has_hidden_forms or of_step.readers(reach.objects[name])
            }
        # A step needs no data at its start, so they may be undefined at the start of a run.
        defined = times if goes_on or self._clock.now == times[0] else times[1:]
        with uninterrupted() as stop_if_asked, _restored(state):
            self._check_order(defined, data, stop_if_asked)
            if self._form_data is not None:
                reads = any(_overlaps(x, [*state, *unknown]) for x in named.values())
                if first == math.inf or self._comm.allreduce(reads):
                    self._check_inputs(times[-1], state)
        self._checked = first if goes_on else times[0], times[-1]

    def _check_order(
        self, times: Array, data: dict[str, Array], stop_if_asked: Callable[[], None]
    ) -> None:
        def at(time: float) -> tuple[dict[str, Array], dict[str, Array]]:
            self._clock.set(time)
            return copies(data | self._of_form()), copies(self._of_step())

        start, plain = at(times[0])
        for time in times[1:-1]:
            stop_if_asked()
            self._clock.set(time)
        end, _ = at(times[-1])
        start_again, plain_again = at(times[0])
        culprits = _differing(start, start_again, end, self._noise)
        # A value that changes with every call may be a mere counter, so the step itself tells.
        if self._comm.allreduce(bool(moved := changed(plain, plain_again))):
            counters = changed(plain_again, at(times[0])[1])
            kept = {name: plain[name] for name in moved if name not in counters}
            culprits += _differing(kept, plain_again, kept, self._noise)
        culprits += _differing(end, at(times[-1])[0], start, self._noise)
        if self._form_data is not None and set(culprits) <= set(data):
            culprits = []  # they are work space, as nothing in the form has changed
        if everyone := [name for theirs in self._comm.allgather(culprits) for name in theirs]:
            for name, values in data.items():  # or a switch would stay on, and pass the next check
                values[...] = start[name]
            span = " and ".join(dict.fromkeys(checks.time_text(times[k]) for k in (0, -1)))
            raise ValueError(
                f"update(t) depends on more than t: called again for the time {span}, it gave "
                f"{everyone[0].rstrip()} other values. It is called often and out of order, so "
                "compute all data from t, add nothing to their last values, give every 'if' an "
                "'else', and give randomness as model_noise"
            )

    def _check_inputs(self, time: float, state: Sequence[Array]) -> None:
        """Look for data that are computed from a parameter or from the state."""
        for parameter in self._parameters:
            if self._responds(time, [array_of(parameter.coefficient)], _NUDGE):
                raise ValueError(
                    f"update computes data from the parameter {parameter.name!r}, but all members "
                    "share what it sets. Write that dependence in F, or make the data themselves "
                    "the parameter"
                )
        if self._warned_of_state:
            return
        with suppress(ArithmeticError, AssertionError, ValueError):  # it may refuse such a state
            self._warned_of_state = any(self._responds(time, state, x) for x in (_FAR, -_FAR))
        if self._warned_of_state:
            message = (
                "update computes data from u or an earlier state, but the model never changes "
                "those functions, and all members share what update sets. Write that dependence "
                "in F, or use Model.from_solver. To read the initial state, make a copy of it"
            )
            warn(self._comm, message, UserWarning)

    def _responds(self, time: float, arrays: Sequence[Array], share: float) -> bool:
        """Tell whether the form's data change when some arrays move by a share of their size."""
        self._clock.set(time)
        before = copies(self._of_form())
        with _restored(arrays), np.errstate(all="ignore"):
            for values in arrays:
                values += share * (np.abs(values).max(initial=0.0) or 1.0)
            self._clock.set(time)
            after = copies(self._of_form())
        self._clock.set(time)
        return bool(self._comm.allreduce(bool(_differing(before, after, before, self._noise))))

    def _of_step(self) -> dict[str, Array]:
        """Return the values in reach of the step, without entries that it never looks up."""
        reach = Reach(self._step)
        return {
            name: x
            for name, x in reach.values(_LONGEST).items()
            if not (key := re.search(r"\['(.*)'\] *$", name)) or key[1] in reach.words
        }

    def _of_form(self) -> dict[str, Array]:
        if self._form_data is None:
            return {}
        walls, *rest = self._form_data()
        return {"the Dirichlet conditions": walls} | {
            "the data of F" + " " * k: x for k, x in enumerate(rest)
        }


def _differing(
    first: dict[str, Array], second: dict[str, Array], elsewhere: dict[str, Array], noise: float
) -> list[str]:
    """Name the arrays that differ by more than a little of their change to another time."""
    names = []
    for name in changed(first, second):
        if first[name].shape == second[name].shape:
            a, b, c = (
                np.nan_to_num(1.0 * x[name], posinf=0, neginf=0) for x in (first, second, elsewhere)
            )
            allowed = _REPEATABLE * np.abs(c - a).max() + noise * np.abs(a).max()
            if np.abs(b - a).max() > allowed:
                names.append(name)
    return names


def _overlaps(array: Array, others: Sequence[Array]) -> bool:
    return any(np.may_share_memory(array, other) for other in others)


@contextmanager
def _restored(arrays: Sequence[Array]) -> Iterator[None]:
    kept = [array.copy() for array in arrays]
    try:
        yield
    finally:
        for array, values in zip(arrays, kept, strict=True):
            array[...] = values
