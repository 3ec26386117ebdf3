"""Check a stream of observations, and make every rank see the same one."""

import math
import reprlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_enkf import checks
from dolfinx_enkf.dynamics import Dynamics
from dolfinx_enkf.ensembles.setup import Setup
from dolfinx_enkf.filters.guards.seen import SAME_ROW, Seen, rounding
from dolfinx_enkf.names import by_name, listing
from dolfinx_enkf.parallel import Array, together, warn

ORIGIN = "origin"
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
        order, doubt = column_order(getattr(observations, "names", None), setup.sensors.names)
        from_file = isinstance(getattr(observations, "times", None), np.ndarray)
        if from_file or isinstance(observations, Sequence):
            for _ in _rows(observations, order, setup, start, models, called):
                pass
    if doubt := setup.groups.agreed(lambda: doubt):
        warn(setup.groups.world, doubt, UserWarning)
    return _agreed(_rows(observations, order, setup, start, models, called), setup.groups.world)


def column_order(columns: Any, sensors: Sequence[str] | None) -> tuple[list[int] | None, str]:
    """Return each sensor's column if names decide that, and a warning if they decide it in part."""
    if sensors is None or not isinstance(columns, Sequence):
        return None, ""
    found = by_name(columns, sensors)
    if None in found and len(columns) != len(sensors):
        lacking = [
            name or "(no name)" for name, at in zip(sensors, found, strict=True) if at is None
        ]
        raise ValueError(f"the observations have {listing(columns)}, and lack {listing(lacking)}")
    spare = iter(sorted(set(range(len(columns))) - set(found)))
    order = [next(spare) if place is None else place for place in found]
    if None not in found or order == sorted(order):
        return order, ""
    return order, (
        f"only some of the columns {listing(columns)} have the names of the sensors "
        f"{listing(sensors)}. The others were taken in order: choose them with columns="
    )


def after(
    rows: Iterable[tuple[float, Array]],
    time: float,
    dt: float,
    seen: Seen | None = None,
    comm: MPI.Intracomm = MPI.COMM_SELF,
) -> Iterator[tuple[float, Array]]:
    """Skip the rows up to ``time``, and one that is that time written with other digits.

    If skipped rows hold readings that are not among those ``seen``, warn on ``comm``.
    """
    previous = None
    left_out: dict[str, list[str]] = {}
    for row in rows:
        gap = row[0] - time
        if previous is None:
            slack = rounding(time, dt)
            if seen is not None and len(seen.times):
                slack = min(slack, seen.slack(len(seen.times) - 1, dt))
        else:
            slack = SAME_ROW * (row[0] - previous) if time - previous > gap else 0.0
        if gap <= slack and seen is not None and (kind := seen.news(*row, dt)):
            left_out.setdefault(kind, []).append(checks.time_text(row[0]))
        if gap >= 0 and left_out:
            _warn_of(left_out, time, comm)
            left_out = {}
        if gap > slack:
            yield row
        previous = row[0]
    if left_out:
        _warn_of(left_out, time, comm)


def _warn_of(left_out: Mapping[str, list[str]], time: float, comm: MPI.Intracomm) -> None:
    rows = "; ".join(
        f"{len(times)} {kind} row(s), at time {listing(times)}" for kind, times in left_out.items()
    )
    message = (
        f"The run goes on from time {checks.time_text(time)}, and a filter cannot go back, so "
        f"readings that it has not seen are left out: {rows}. To use them, run again from an "
        "earlier time"
    )
    warn(comm, message, UserWarning)


def placed(observations: Any, memory: Mapping[str, Array], model: Dynamics) -> Any:
    """Count a later file's times from the origin that a run has kept."""
    if ORIGIN not in memory or not hasattr(observations, "placed_on"):
        return observations
    moved = observations.placed_on(memory[ORIGIN])
    for update in (
        model.on_mesh.clock.updates if model.on_mesh and moved is not observations else ()
    ):
        own = getattr(update, "anchor", None)
        if own is not None and not np.array_equal(own[::2], memory[ORIGIN][::2]):
            raise ValueError(
                f"the forcing {update.name!r} counts its times from another origin than the run: "
                f"read the observations with origin='{moved.origin}'"
            )
    return moved


def origin_of(observations: Any) -> dict[str, Array]:
    """Return what a run remembers of its first observations' origin of time."""
    anchor = getattr(observations, "anchor", None)
    return {ORIGIN: anchor} if isinstance(anchor, np.ndarray) else {}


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
    order: list[int] | None,
    setup: Setup,
    start: float | None,
    models: Sequence[Dynamics],
    called: str,
) -> Iterator[tuple[float, Array]]:
    previous = start
    for number, row in enumerate(observations):
        time, values = parsed_row(
            number, _named(row, setup.sensors.names), None if order else setup.sensors.size
        )
        values = values[order] if order else values
        if previous is not None:
            before, now = checks.time_text(previous, time), checks.time_text(time, previous)
            if time < previous and not number:
                raise ValueError(
                    f"{called} is {before}, but the first time given is {now}, and a "
                    "filter cannot go backwards"
                )
            if time < previous:
                raise ValueError(f"times must increase, but go backwards from {before} to {now}")
            if time == previous and number:
                raise ValueError(f"times must increase, but {now} comes twice: merge the rows")
            for model in models:
                model.times(previous, time)  # refuses a gap of too many steps, or of broken ones
        previous = time
        yield time, values


def _named(row: Any, sensors: Sequence[str] | None) -> Any:
    """Put the values of a dictionary or a pandas series in the sensors' order."""
    if not (
        isinstance(row, tuple | list) and len(row) == 2 and hasattr(row[1], "items") and sensors
    ):
        return row
    names, values = zip(*row[1].items(), strict=True)
    return row[0], [values[place] for place in column_order(names, sensors)[0] or []]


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
            f"the data at time {checks.time_text(time)} have length {len(values)}, but the "
            f"sensors give {size} values"
        )
    if np.isinf(values).any():
        raise ValueError(
            f"the data at time {checks.time_text(time)} are infinite; NaN means not measured"
        )
    return time, values
