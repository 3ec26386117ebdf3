"""A filter's state in a file.

Checkpoints and saved bases are HDF5, with only numbers and text. The first 512 bytes are the user
block, padded with zeros. Its checksum covers the rest, and is confirmed before HDF5 opens it::

    dolfinx_enkf checkpoint 2        (or: dolfinx_enkf basis 1)
    sha256 <64 hexadecimal digits>

A state has ``n`` unknowns: the differential fields, then the parameters, positive ones as
logarithms. They are sorted by the label ``2⁵² s + d c + i``, where ``s`` is 0 for ``u`` and counts
the later functions from 1, ``c`` is the first input cell that holds the unknown, ``i`` is its place
there, and ``d`` is the number per cell. A NumPy model's labels are its row numbers. Attributes,
marked ``@``, belong to the root and hold JSON. No generator's state is stored, since draws follow
from the seed, the window and the member::

    in both
      @model        size; parts, each a kind and a size; logarithms; partition, a fingerprint;
                    names of the fields and parameters, which files of earlier releases lack
      labels        n, increasing
      positions     3 by n, NaN for constants; 0 by n if the model does not say
    in a basis
      @basis        sizes and tolerances, per reduced level
      modes         r by n
    in a checkpoint
      @filter       estimator, surrogate, members, seed, sensors
      @state        version; time; window, the analyses made; variance and weights of the basis;
                    basis_sizes; memory, a list of names; fields, a list of names and shapes
      levels/L/principal and levels/L/control, finest first, each with either
        states                        members by n
        coordinates, frame, offset    members by r, r by n, 1 by n: offset + coordinates @ frame
        space, offset                 a group for a cheap model with m unknowns, and 1 by n. The
                                      group has its own @model, labels and positions; level, the
                                      level whose space it is; and coordinates, members by m
      gathered_error/0/principal/states    what the check has followed of a cheap model's error
      basis         r by n, if there is one
      unresolved    k by n: a factor of the covariance that the members do not show, if any
      memory/I      what inflation and quality control carry, in the order of the names
      fields/I      the same, k by n

Version 1 of a checkpoint has no ``space``, ``gathered_error`` or ``version``, and has other names
in ``memory`` and ``fields``, which are changed as it is read.
"""

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_enkf.ensembles.ensemble import Level
from dolfinx_enkf.ensembles.state import State
from dolfinx_enkf.ensembles.stored import Spaces, get_levels, put_levels
from dolfinx_enkf.filters.estimate import Estimate
from dolfinx_enkf.filters.filter import Filter
from dolfinx_enkf.io.history import SETTINGS, last_settings
from dolfinx_enkf.reduction.bases.basis import Basis
from dolfinx_enkf.storage.rows import RowOrder, misnamed, names_of, reading, writing

VERSION = 2
# What version 1 called the strategies' states, and the present name of each of their numbers.
_VERSION_1_NUMBERS = {
    "hybrid": ["HybridState.evidence"],
    "hybrid factors": ["HybridState.new_factor", "HybridState.open_factor"],
    "basis failures": ["BackOff.failures", "BackOff.waiting"],
    "additive draws": ["AdditiveDraws.count"],
    "warned": ["RecentMisfits.warned"],
    "distrust warned": ["LevelWarnings.readings"],
    "surrogate warned": ["LevelWarnings.error"],
}
_VERSION_1_ARRAYS = {
    "hybrid first": "HybridState.first",
    "hybrid ceiling": "HybridState.ceiling",
    "misfits": "RecentMisfits.values",
    "suspect runs": "SuspectRuns.lengths",
}
_OTHER_SENSORS = (
    ". To go on with other sensors, read it with the filter that wrote it, and give the state to "
    "the new filter as start=, with a new folder for its results"
)


def write_checkpoint(
    path: str | os.PathLike[str], enkf: Filter, estimate: Estimate, *, overwrite: bool = False
) -> None:
    """Store all that ``enkf`` needs to go on from ``estimate``. Call it on all ranks.

    Raises:
        FileExistsError: If the file exists, and ``overwrite`` is not set.
    """
    file = Path(path)
    groups = enkf.setup.groups
    if groups.agreed(file.exists) and not overwrite:
        raise FileExistsError(f"{file} exists: pass overwrite=True to replace it")
    write_state(file, enkf, estimate.kept(), RowOrder(enkf.model, groups))


def read_checkpoint(path: str | os.PathLike[str], enkf: Filter) -> State:
    """Return a stored state, for ``enkf.assimilate(..., start=state)`` or ``enkf.forecast``.

    The ranks, and the ranks per member, may differ from those that wrote it.

    Raises:
        ValueError: If the file is damaged, or comes from another mesh, model or filter.
    """
    setup = enkf.setup
    order = RowOrder(enkf.model, setup.groups)
    with reading(Path(path), "checkpoint", VERSION, order) as store:
        if "names" not in store.facts("model"):
            names = setup.groups.agreed(lambda: _names_in_folder(Path(path)))
            if reason := misnamed(names, names_of(enkf.model)):
                raise ValueError(f"{path} does not suit this model: by {SETTINGS}, {reason}")
        stored = store.facts("filter")
        for name, value in _identity(enkf).items():
            if stored[name] != value:
                remedy = _OTHER_SENSORS if name == "sensors" else ""
                raise ValueError(
                    f"{path} does not suit this filter: it was written with {name} "
                    f"{stored[name]}, not {value}{remedy}"
                )
        facts = store.facts("state")
        weights = None if facts["weights"] is None else np.array(facts["weights"])
        basis = None
        if facts["basis_sizes"] is not None and weights is not None:
            basis = Basis(store.block("basis"), setup.inner_product(weights), facts["basis_sizes"])
        state = State(
            time=facts["time"],
            window=facts["window"],
            levels=get_levels(store, "levels", enkf.members, setup.groups, _spaces(enkf)),
            basis=basis,
            weights=weights,
            variance=facts["variance"],
            unresolved=store.block("unresolved") if store.holds("unresolved") else None,
            memory={name: store.array(f"memory/{n}") for n, name in enumerate(facts["memory"])},
            fields={
                name: store.block(f"fields/{n}").reshape(enkf.model.size, *shape)
                for n, (name, shape) in enumerate(facts["fields"])
            },
        )
        if store.holds("gathered_error"):
            [gathered] = get_levels(store, "gathered_error", enkf.members[:1], setup.groups)
            state = replace(state, gathered_error=gathered.principal)
        return _from_version_1(state) if facts.get("version", 1) == 1 else state


def write_state(
    path: Path, enkf: Filter, state: State, order: RowOrder, keep_as: Path | None = None
) -> None:
    """Write a checkpoint, and move the one that it replaces to ``keep_as``."""
    facts = {
        "version": VERSION,
        "time": float(state.time),
        "window": int(state.window),
        "variance": float(state.variance),
        "weights": None if state.weights is None else state.weights.tolist(),
        "basis_sizes": None if state.basis is None else state.basis.sizes,
        "memory": list(state.memory),
        "fields": [[name, values.shape[1:]] for name, values in state.fields.items()],
    }
    with writing(path, "checkpoint", VERSION, order, keep_as) as store:
        store.put_facts("filter", _identity(enkf))
        store.put_facts("state", facts)
        put_levels(store, "levels", state.levels, _spaces(enkf))
        if state.gathered_error is not None:
            put_levels(store, "gathered_error", [Level(state.gathered_error)])
        if state.basis is not None:
            store.put_block("basis", state.basis.modes)
        if state.unresolved is not None:
            store.put_block("unresolved", state.unresolved)
        for number, values in enumerate(state.memory.values()):
            store.put_array(f"memory/{number}", values)
        for number, values in enumerate(state.fields.values()):
            columns = int(np.prod(values.shape[1:]))
            store.put_block(f"fields/{number}", values.reshape(len(values), columns))


def _spaces(enkf: Filter) -> Spaces:
    return enkf.surrogate.level_spaces(enkf.setup, len(enkf.members))


def _from_version_1(state: State) -> State:
    """Give what the strategies keep its present names. A user's own entries stay as they are."""
    memory: dict[str, Any] = {}
    for name, values in state.memory.items():
        if name in _VERSION_1_NUMBERS:
            memory |= zip(_VERSION_1_NUMBERS[name], map(np.asarray, values), strict=False)
        else:
            memory[_VERSION_1_ARRAYS.get(name, name)] = values
    ceilings = r"^(multiplicative|additive) (ceiling|balance|scatter) (\d+)$"
    fields = {re.sub(ceilings, r"VarianceCeiling.\2 \1 \3", k): v for k, v in state.fields.items()}
    return replace(state, memory=memory, fields=fields)


def _names_in_folder(checkpoint: Path) -> dict[str, list[str]]:
    """Return the names of the fields and parameters, if the checkpoint is in its run's folder."""
    if checkpoint.name not in ("checkpoint.h5", "checkpoint.previous.h5"):
        return {}
    model = last_settings(checkpoint.parent).get("model")
    if not (isinstance(model, dict) and {"names", "parameters"} <= model.keys()):
        return {}
    return {"fields": model["names"], "parameters": [one["name"] for one in model["parameters"]]}


def _identity(enkf: Filter) -> dict[str, Any]:
    """Return what must stay the same for a run to be the same run."""
    return {
        "estimator": type(enkf).__name__,
        "surrogate": type(enkf.surrogate).__name__,
        "members": list(enkf.members),
        "seed": enkf.seed,
        "sensors": int(enkf.sensors.size),
    }
