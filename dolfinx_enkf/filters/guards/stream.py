"""Check a stream of observations, and make every rank see the same one."""

import math
import reprlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_enkf import checks
from dolfinx_enkf.dynamics import Dynamics
from dolfinx_enkf.filters.setup import Setup
from dolfinx_enkf.names import fold, label, listing, stem
from dolfinx_enkf.parallel import Array, together, warn

_PAIRS = (
    "observations must be an iterable of (time, values); for a file, or a pandas or xarray "
    "object, see read_observations"
)


def checked(
    observations: Iterable[Any],
    setup: Setup,
    start: float | None,
    models: Sequence[Dynamics],
    called: str = "start",
) -> Iterator[tuple[float, Array]]:
    """Return the observations one by one, with the values that the first rank has.

    Observations that are already in memory are all checked now, before any work is done.
    Each of the ``models`` must be able to step between them.
    ``called`` is what a message calls ``start``.
    """
    with together(setup.groups.world):
        if not isinstance(observations, Iterable) or isinstance(observations, str | bytes):
            raise ValueError(_PAIRS)
        from_file = isinstance(getattr(observations, "times", None), np.ndarray)
        if from_file or isinstance(observations, Sequence):
            for _ in _rows(observations, setup, start, models, called):
                pass
    names = getattr(observations, "names", None)
    if doubt := setup.groups.agreed(lambda: _compare_names(names, setup.sensors.names)):
        warn(setup.groups.world, doubt, UserWarning)
    return _agreed(_rows(observations, setup, start, models, called), setup.groups.world)


def _compare_names(columns: Any, sensors: Sequence[str] | None) -> str | None:
    """Refuse the sensors' names in another order. Return a warning if only some are misplaced."""
    if sensors is None or not isinstance(columns, Sequence) or len(columns) != len(sensors):
        return None
    message = (
        f"the observations come in the order {listing(columns)}, but the sensors in the order "
        f"{listing([name or '(no name)' for name in sensors])}. Values go to the sensors by "
        "position: pass the result of read_sensors, or the names in the sensors' order, to "
        "read_observations as columns="
    )
    for spelling in (label, fold, stem):
        given, wanted = ([spelling(name) for name in names] for names in (columns, sensors))
        if given == wanted:
            return None
        if sorted(given) == sorted(wanted):
            raise ValueError(message)
    known = set(wanted) - {""}
    misplaced = any(a != b and a in known for a, b in zip(given, wanted, strict=True))
    return message if misplaced else None


def _agreed(
    rows: Iterator[tuple[float, Array]], comm: MPI.Intracomm
) -> Iterator[tuple[float, Array]]:
    while True:
        with together(comm):
            mine = next(rows, None)
        row = comm.bcast(mine) if comm.size > 1 else mine
        with together(comm):
            if (row and row[0]) != (mine and mine[0]):
                raise ValueError("every rank must be given observations at the same times")
        if row is None:
            return
        yield row


def _rows(
    observations: Iterable[Any],
    setup: Setup,
    start: float | None,
    models: Sequence[Dynamics],
    called: str,
) -> Iterator[tuple[float, Array]]:
    previous = start
    for number, row in enumerate(observations):
        time, values = parsed_row(number, row, setup.sensors.size)
        if previous is not None:
            if time < previous and not number:
                raise ValueError(
                    f"{called} is {previous:g}, but the first time given is {time:g}, and a "
                    "filter cannot go backwards"
                )
            if time < previous:
                raise ValueError(
                    f"times must increase, but go backwards from {previous:g} to {time:g}"
                )
            if time == previous and number:
                raise ValueError(f"times must increase, but {time:g} comes twice: merge the rows")
            for model in models:
                model.times(previous, time)  # refuses a gap of too many steps, or of broken ones
        previous = time
        yield time, values


def parsed_row(number: int, row: Any, size: int | None = None) -> tuple[float, Array]:
    """Return one observation as a time and an array, of a given size if there is one."""
    try:
        if isinstance(row, str):  # iterating over a table gives the names of its columns
            raise TypeError
        time, given = row
    except (TypeError, ValueError):
        raise ValueError(
            f"observation {number} is not a time and numbers, but {reprlib.repr(row)}: {_PAIRS}"
        ) from None
    try:
        if np.iscomplexobj(given):
            raise TypeError("the values are complex")
        values = np.ma.filled(np.ma.array(given, dtype=float, copy=True), math.nan).ravel()
    except (TypeError, ValueError) as error:
        raise ValueError(f"observation {number} is not a time and numbers: {error}") from error
    time = checks.finite(f"the time of observation {number}", time)
    if size is not None and len(values) != size:
        raise ValueError(
            f"the data at time {time:g} have length {len(values)}, but the sensors give {size} "
            "values"
        )
    if np.isinf(values).any():
        raise ValueError(f"the data at time {time:g} are infinite; NaN means not measured")
    return time, values
