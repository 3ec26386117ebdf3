"""Describe a run, so that its results can be traced and repeated."""

import datetime
import inspect
import math
import os
import platform
import sys
from collections.abc import Mapping
from dataclasses import replace
from importlib import metadata
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from dolfinx_enkf.ensembles.state import State
from dolfinx_enkf.filters.filter import Filter
from dolfinx_enkf.filters.guards.stream import ORIGIN, column_order, origin_of, placed
from dolfinx_enkf.names import Unnamed, by_name, listing

_PROBLEM = ("model", "sensors", "prior", "model_noise")
_OPTIONS = ("surrogate", "inflation", "analysis", "localisation", "outliers")
_STATES = (
    "model",
    "mean",
    "F",
    "u",
    "u_t",
    "u_tt",
)  # arguments that are too large, or differ by rank
_NOWHERE = math.inf  # stands for no position, since NaN does not equal itself
_LONGEST = 64  # entries of an array that are written out


def describe(enkf: Filter, observations: Any, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings of a run as plain data. Call it on all ranks."""
    parameters = enkf.model.on_mesh.layout.parameters if enkf.model.on_mesh else ()
    return {
        "started": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "command": sys.argv,
        "estimator": type(enkf).__name__,
        "members": list(enkf.members),
        "seed": enkf.seed,
        **{name: _plain(getattr(enkf, name)) for name in (*_PROBLEM, *_OPTIONS)},
        "unknowns": enkf.model.comm.allreduce(int(enkf.model.size)),
        "ranks": enkf.comm.size,
        "ranks_per_member": enkf.model.comm.size,
        "sensor_names": _plain(_sensor_names(enkf, observations)),
        "sensor_positions": _plain(enkf.sensors.positions.tolist()),
        "positive_parameters": [one.name for one in parameters if one.positive],
        "time_origin": _plain(getattr(observations, "origin", None)),
        "time_unit": _plain(getattr(observations, "unit", None)),
        "settings": _plain(settings),
        "versions": _versions(),
    }


def check_sensors(settings: Mapping[str, Any], observations: Any, enkf: Filter) -> None:
    """Refuse to resume if a column of the history would become another sensor's.

    A sensor may move, and a column of the data may be renamed, if it keeps its place in the list.
    """
    then = settings.get("sensor_names")
    now = _sensor_names(enkf, observations)
    named = enkf.sensors.names is not None
    before = _positions(settings, enkf)
    places = {place: number for number, place in enumerate(before)}
    moved = {
        number: place
        for number, place in enumerate(
            map(tuple, np.nan_to_num(enkf.sensors.positions, nan=_NOWHERE))
        )
        if before and place != before[number]
    }
    if isinstance(then, list) and now is not None and len(then) == len(now):
        found = by_name(then, now)
        shifted = any(place not in (None, number) for number, place in enumerate(found))
        replaced = any(found[number] is None for number in moved)
        # Where the sensors have no names, as_at_first sorts the columns if all of them are there.
        if replaced or (shifted and (named or None in found)):
            raise _other_sensors(f"its sensors were {listing(then)}, and are now {listing(now)}")
        if named and None not in found:
            return
    for number, place in moved.items():
        if place in places and place[0] != _NOWHERE:
            raise _other_sensors(f"sensor {number} is now where sensor {places[place]} was")


def as_at_first(
    settings: Mapping[str, Any], state: State, observations: Any, enkf: Filter
) -> tuple[State, Any]:
    """Give a later file the origin of time, and the order of columns, that a run began with."""
    if not hasattr(observations, "placed_on"):
        return state, observations
    if ORIGIN not in state.memory and (origin := settings.get("time_origin")) is not None:
        from pandas import Timestamp  # a checkpoint of version 0.1 lacks the origin

        origin = Timestamp(origin) if isinstance(origin, str) else float(origin)
        first = replace(observations, origin=origin, unit=settings.get("time_unit"))
        state = replace(state, memory={**state.memory, **origin_of(first)})
    names = settings.get("sensor_names")
    if enkf.sensors.names is None and isinstance(names, list):
        order = by_name(observations.names, names)
        if None not in order:
            observations = replace(
                observations, names=tuple(names), values=observations.values[:, order]
            )
    return state, placed(observations, state.memory, enkf.model)


def _positions(settings: Mapping[str, Any], enkf: Filter) -> list[tuple[float, ...]]:
    """Return where the sensors were, if the settings say. Earlier releases list only points."""
    sensors = settings.get("sensors")
    points = sensors.get("points") if isinstance(sensors, dict) else None
    stored = settings.get("sensor_positions", points)
    if not isinstance(stored, list) or enkf.sensors.size % len(stored):
        return []
    positions = np.repeat(np.array(stored, dtype=float), enkf.sensors.size // len(stored), axis=0)
    return list(map(tuple, np.nan_to_num(positions, nan=_NOWHERE)))


def _other_sensors(change: str) -> ValueError:
    return ValueError(
        f"cannot resume, as the run's history lists the sensors in order, and {change}. Give them "
        "as before, or record in a new folder with start=read_checkpoint(...)"
    )


def _sensor_names(enkf: Filter, observations: Any) -> Any:
    """Return the observations' names, or else the sensors', with a number for any that has none."""
    names = getattr(observations, "names", None)
    if names and isinstance(names[0], Unnamed) and enkf.sensors.names:
        names = None
    if order := column_order(names, enkf.sensors.names)[0]:
        return [names[place] for place in order]  # type: ignore[index]
    if names is None and enkf.sensors.names is not None:
        return [name or str(number) for number, name in enumerate(enkf.sensors.names)]
    return names


def _plain(value: Any, depth: int = 2) -> Any:
    """Turn a value into JSON's types. The package's objects show their arguments."""
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist()) if value.size <= _LONGEST else f"array {value.shape}"
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, Mapping):
        return {str(key): _plain(entry, depth) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry, depth) for entry in value]
    if isinstance(value, os.PathLike | datetime.date):
        return str(value)
    if depth and type(value).__module__.startswith("dolfinx_enkf"):
        kept = getattr(value, "__dict__", {})
        names = [name for name in inspect.signature(type(value)).parameters if name in kept]
        own = {name: _plain(kept[name], depth - 1) for name in names if name not in _STATES}
        return {"type": type(value).__name__, **own}
    return getattr(value, "__qualname__", type(value).__name__)


def _versions() -> dict[str, str]:
    versions = {
        "python": platform.python_version(),
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "slepc": ".".join(map(str, SLEPc.Sys.getVersion())),
        "mpi": " ".join(MPI.Get_library_version().splitlines()[0].strip("\0").split()),
    }
    for name in ("dolfinx_enkf", "numpy", "scipy", "h5py"):
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            versions[name] = "unknown"
    return versions
