"""Store blocks with a model's rows, in an order that does not depend on the ranks.

The first rank alone touches the file, and holds only a few columns at a time. Every rank makes
every call in this module.
"""

import hashlib
import json
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dolfinx_enkf.dynamics import Dynamics
from dolfinx_enkf.parallel import Array, Groups, Indices, together, unlimited
from dolfinx_enkf.storage.files import create_sealed, open_sealed

if TYPE_CHECKING:
    import h5py

_PIECE = 2**21  # numbers that pass through the first rank at a time, or one column if that is more


class RowOrder:
    """Where each rank's rows lie in a file: in the order of ``model.labels``.

    Attributes:
        count: Rows of a whole state.
        labels: The labels of all rows, sorted.
        places: For each rank of a group, the file's rows that it holds.
        partition: A fingerprint of how the rows are numbered and shared out.
    """

    def __init__(self, model: Dynamics, groups: Groups) -> None:
        self.model = model
        self.groups = groups
        pieces = unlimited(groups.mesh).allgather(np.asarray(model.labels, dtype=np.int64))
        self.labels, places = np.unique(np.concatenate(pieces), return_inverse=True)
        self.count = len(places)
        if len(self.labels) != self.count:
            raise ValueError(
                "the model's states cannot be stored: its labels do not tell its unknowns apart"
            )
        self.places = np.split(places, np.cumsum([len(piece) for piece in pieces])[:-1])
        self.partition = hashlib.sha256(b"|".join(p.tobytes() for p in pieces)).hexdigest()

    @property
    def portable(self) -> bool:
        """Whether the unknowns keep their meaning when the mesh is cut up in another way."""
        spaces = self.model.on_mesh.layout.spaces if self.model.on_mesh else ()
        return not any(space.element.needs_dof_transformations for space in spaces)

    def positions(self) -> Array:
        """Return where this rank's rows live, with no columns if the model does not say."""
        try:
            return self.model.positions
        except ValueError:
            return np.zeros((self.model.size, 0))

    def parts(self) -> list[list[Any]]:
        """Return the kind and the size of each part of the state."""
        return [[p.kind, self.groups.mesh.allreduce(len(p.rows))] for p in self.model.parts]

    def logarithms(self) -> list[bool]:
        """Return for each unknown parameter whether the state holds its logarithm."""
        parameters = self.model.on_mesh.layout.parameters if self.model.on_mesh else ()
        return [bool(one.positive) for one in parameters]


def names_of(model: Dynamics) -> dict[str, list[str]]:
    """Return the names of the fields and of the unknown parameters, in the state's order."""
    fields = [part.name for part in model.parts if not part.is_parameter]
    return {
        "fields": list(model.on_mesh.names) if model.on_mesh else fields,
        "parameters": [part.name for part in model.parts if part.is_parameter],
    }


def misnamed(stored: Mapping[str, list[str]], present: Mapping[str, list[str]]) -> str | None:
    """Say why values that were stored under these names may not be those of the present ones.

    A single field may be renamed, and fields that were only numbered may get names.
    """
    for kind, now in present.items():
        then = stored.get(kind, now)
        moved = any(name in then and then.index(name) != k for k, name in enumerate(now))
        harmless = kind == "fields" and (len(now) == 1 or _numbered(then) or _numbered(now))
        if then != now and (moved or not harmless):
            return (
                f"it was written for the {kind} {then}, and the model has {now}. Give them "
                "the same names, in the same order"
            )
    return None


class Store:
    """An open file. Make one with :func:`writing` or :func:`reading`.

    A *block* has this rank's rows of the model, or with ``rows=False`` short columns that all
    ranks of a group hold whole. With ``members=True`` the groups share out its columns, and
    otherwise each holds them all. The file holds the transpose, so a column is contiguous.
    """

    def __init__(self, file: "h5py.File | None", order: RowOrder) -> None:
        self._file = file
        self._order = order
        self._groups = order.groups

    def on_file[T](self, action: Callable[["h5py.File"], T]) -> T:
        """Do something with the file on the first rank, and return the result on all."""
        return self._groups.agreed(lambda: action(self._file))

    def new_part(self, name: str, model: Dynamics) -> "Store":
        """Return a new group of the file, for blocks with another model's rows."""
        self.on_file(lambda file: file.create_group(name).name)
        part = Store(self._file and self._file[name], RowOrder(model, self._groups))
        _describe(part, part._order)
        return part

    def part(self, name: str, model: Dynamics) -> "Store":
        """Return a group of :meth:`new_part`, or raise an error if it is another model's."""
        part = Store(self._file and self._file[name], RowOrder(model, self._groups))
        if reason := _mismatch(part, part._order):
            raise ValueError(f"the stored members do not suit the surrogate's model: {reason}")
        return part

    def holds(self, name: str) -> bool:
        """Tell whether the file has an array or a group of this name."""
        return self.on_file(lambda file: name in file)

    def put_facts(self, name: str, facts: Mapping[str, Any]) -> None:
        """Store numbers and text as JSON, in an attribute of the file."""
        self.on_file(lambda file: file.attrs.create(name, json.dumps(facts)))

    def facts(self, name: str) -> dict[str, Any]:
        """Undo :meth:`put_facts`."""
        return dict(json.loads(self.on_file(lambda file: file.attrs[name])))

    def put_array(self, name: str, array: Any) -> None:
        """Store an array that is the same on all ranks."""
        self.on_file(lambda file: file.__setitem__(name, np.asarray(array)))

    def array(self, name: str) -> Array:
        """Undo :meth:`put_array`."""
        return self.on_file(lambda file: np.asarray(file[name][()]))

    def put_block(self, name: str, block: Array, members: bool = False, rows: bool = True) -> None:
        """Store a block."""
        groups = self._groups
        width = groups.peers.allreduce(block.shape[1]) if members else block.shape[1]
        height = self._order.count if rows else len(block)
        self.on_file(lambda file: file.create_dataset(name, (width, height), "f8").name)
        for piece, mine, where in self._pieces(width, height, members):
            sent = unlimited(groups.world).gather(None if where is None else block[:, mine])
            spots = self._spots(where, rows)
            with together(groups.world):
                if self._file is not None and sent is not None:
                    whole = np.empty((piece.stop - piece.start, height))
                    for spot, values in zip(spots, sent, strict=True):
                        if spot is not None:
                            whole[spot] = values.T
                    self._file[name][piece] = whole

    def block(self, name: str, members: bool = False, rows: bool = True) -> Array:
        """Undo :meth:`put_block`, on any number of ranks."""
        groups = self._groups
        width, height = self.on_file(lambda file: file[name].shape)
        columns = len(groups.share(width)) if members else width
        block = np.empty((self._order.model.size if rows else height, columns))
        for piece, mine, where in self._pieces(width, height, members):
            spots = self._spots(where, rows)
            sent = None
            with together(groups.world):
                if self._file is not None:
                    whole = self._file[name][piece]
                    sent = [None if spot is None else whole[spot].T for spot in spots]
            if (values := unlimited(groups.world).scatter(sent)) is not None:
                block[:, mine] = values
        if not members:
            groups.peers.Bcast(block)
        return block

    def _pieces(
        self, width: int, height: int, members: bool
    ) -> Iterator[tuple[slice, slice, slice | None]]:
        """Yield a few columns of the file, and this group's part in its block and among them."""
        groups = self._groups
        step = max(_PIECE // max(height, 1), 1)
        held = groups.share(width) if members else range(width * (groups.peers.rank == 0))
        for start in range(0, width if height else 0, step):
            stop = min(start + step, width)
            low = max(start, held.start)
            high = min(stop, held.stop)
            where = slice(low - start, high - start) if low < high else None
            yield slice(start, stop), slice(low - held.start, high - held.start), where

    def _spots(self, where: slice | None, rows: bool) -> list[tuple[slice, Indices | slice] | None]:
        """Tell the first rank which part of a piece each rank holds."""
        everyone = self._groups.world.gather((where, self._groups.mesh.rank)) or []
        return [
            None
            if columns is None
            else (columns, self._order.places[rank] if rows else slice(None))
            for columns, rank in everyone
        ]


@contextmanager
def writing(
    path: Path, kind: str, version: int, order: RowOrder, keep_as: Path | None = None
) -> Iterator[Store]:
    """Write a file in one step, with what :func:`reading` needs to recognise the model."""
    world = order.groups.world
    file = None
    with ExitStack() as stack:
        with together(world):
            if world.rank == 0:
                file = stack.enter_context(create_sealed(path, kind, version, keep_as))
        store = Store(file, order)
        _describe(store, order)
        yield store
        with together(world):
            stack.close()


@contextmanager
def reading(path: Path, kind: str, version: int, order: RowOrder) -> Iterator[Store]:
    """Open a file, or raise a ``ValueError`` that says why it does not suit the model."""
    world = order.groups.world
    file = None
    with ExitStack() as stack:
        with together(world):
            if world.rank == 0:
                file = stack.enter_context(open_sealed(path, kind, version))
        store = Store(file, order)
        if reason := _mismatch(store, order):
            raise ValueError(f"{path} does not suit this model: {reason}")
        yield store


def _describe(store: Store, order: RowOrder) -> None:
    facts = {
        "parts": order.parts(),
        "logarithms": order.logarithms(),
        "names": names_of(order.model),
    }
    store.put_facts("model", {"size": order.count, "partition": order.partition, **facts})
    store.put_array("labels", order.labels)
    store.put_block("positions", order.positions())


def _numbered(names: list[str]) -> bool:
    """Tell whether these are the names that fields get by default, such as ``u_0`` and ``u_1``."""
    return all(re.fullmatch(rf".+_{k}", name) for k, name in enumerate(names))


def _mismatch(store: Store, order: RowOrder) -> str | None:
    facts = store.facts("model")
    if facts["size"] != order.count:
        return (
            f"its states have {facts['size']} unknowns and the model's have {order.count}, "
            "so the mesh or the function space is another"
        )
    if reason := misnamed(facts.get("names", {}), names_of(order.model)):
        return reason
    if facts["parts"] != order.parts():
        return "it was written for other fields or other unknown parameters"
    if facts["logarithms"] != order.logarithms():
        return (
            f"it was written for other unknown parameters, with positive={facts['logarithms']} "
            f"and not {order.logarithms()}"
        )
    if not store.on_file(lambda file: np.array_equal(file["labels"], order.labels)):
        return "it was written for another mesh or function space, or cells in another order"
    if not order.portable and facts["partition"] != store.on_file(lambda _: order.partition):
        return (
            "the unknowns of elements such as Raviart-Thomas and Nédélec depend on how the mesh "
            "is cut up, so use the ranks_per_member with which the file was written"
        )
    stored = store.block("positions")
    present = order.positions()
    world = order.groups.world
    if stored.shape[1] == present.shape[1]:
        stored = np.nan_to_num(stored)
        present = np.nan_to_num(present)
        scale = max(world.allgather(np.abs(present).max(initial=0)))
        moved = max(world.allgather(np.abs(stored - present).max(initial=0)))
        if moved > 1e-12 * scale:
            return f"it was written for another mesh, whose nodes lie up to {moved:.3g} away"
    return None
