"""The true state of the quasi-geostrophic twin experiments, computed once and kept on disk."""

import contextlib
import fcntl
import hashlib
import os
import sys
import time as clock
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from tqdm import tqdm

import dolfinx_enkf as da
from dolfinx_enkf.models import qge
from dolfinx_enkf.parallel import Array, together
from dolfinx_enkf.pde.kernels.jit import cache_directory
from dolfinx_enkf.progress import choose_style

FORMAT = 1  # raise this when the files, the boundary conditions or the initial state change
LANDMARKS = 100  # on the way to a wanted time, a state is kept this often
AHEAD = 20  # states that are computed at once, when a run needs the first of them
# The default problem's state after its spin-up, as a copy of the cache's file.
SHIPPED = Path(__file__).parent


class Truth:
    """The flow that starts from the stationary state at time zero, at whole times.

    A file holds the vorticity at one time, in an order that does not depend on the partition. The
    first group of ranks computes what is missing or damaged, from the latest state before it.
    Call the methods on all ranks.

    Args:
        model: A model from :func:`dolfinx_enkf.models.qge.model`.
        world: All the ranks.
        parameters: Those of the model that are not the defaults.

    Attributes:
        folder: Where the states are kept. Its name is a digest of the mesh, form and time step.
    """

    def __init__(
        self, model: da.Model, world: MPI.Intracomm = MPI.COMM_WORLD, **parameters: Any
    ) -> None:
        self.model = model
        self.world = world
        self._parameters = parameters
        self._leads = model.comm.bcast(world.rank) == 0
        pieces = model.comm.allgather(np.rint(model.positions * 2**30).astype(np.int64))
        nodes = np.vstack(pieces)
        self._order = np.lexsort(nodes.T)
        start = sum(map(len, pieces[: model.comm.rank]))
        self._mine = np.argsort(self._order)[start : start + model.size]
        constants = [constant.value.tolist() for constant in model.F.constants()]
        problem = repr((FORMAT, model.F.signature(), constants, model.dt, model.theta))
        digest = hashlib.sha256(problem.encode() + nodes[self._order].tobytes()).hexdigest()
        self.folder = cache_directory() / f"qge-truth-{digest[:24]}"

    def __call__(self, time: float) -> fem.Function:
        """Return the state at a whole time."""
        if time < 0 or time != round(time):
            raise ValueError(f"the truth is kept at whole times from zero on, not at {time}")
        time = round(time)
        values = self.world.bcast(self._read(time) if self.world.rank == 0 else None)
        if values is None:
            self.prepare([time])
            values = self.world.bcast(self._read(time) if self.world.rank == 0 else None)
        if values is None:
            raise OSError(f"the true state cannot be read back from {self.folder}")
        return self._function(values, time)

    def states(self, times: range) -> Iterator[fem.Function]:
        """Yield the states at ``times``."""
        for start in range(0, len(times), AHEAD):
            self.prepare(times[start : start + AHEAD])
            yield from map(self, times[start : start + AHEAD])

    def missing(self, times: Iterable[int]) -> int:
        """Return how many units of time :meth:`prepare` would have to compute."""
        return self.world.bcast(_length(self._legs(sorted(times))) if self.world.rank == 0 else 0)

    def prepare(self, times: Iterable[int]) -> None:
        """Compute those of the states that are not on disk. The other groups sleep meanwhile."""
        with together(self.world):
            try:
                if self._leads:
                    with self._lock():
                        self._compute(sorted(times))
            finally:
                sleep_until_all_arrive(self.world)

    def _compute(self, times: list[int]) -> None:
        comm = self.model.comm
        legs = comm.bcast(self._legs(times) if comm.rank == 0 else None)
        style = choose_style(None) if comm.rank == 0 and _length(legs) > AHEAD else "off"
        title = "computing the truth, once"
        if style == "log":
            print(f"{title}: {_length(legs)} units of time", file=sys.stderr, flush=True)
        with tqdm(total=_length(legs), desc=title, disable=style != "bar", mininterval=2) as bar:
            for start, end in legs:
                if start is None:
                    start = 0
                    state = qge.stationary_state(self.model, **self._parameters)
                    self._write(0, state)
                else:
                    values = comm.bcast(self._read(start) if comm.rank == 0 else None)
                    state = self._function(values, start)
                for time in range(start + 1, end + 1):
                    state = self.model.advance(state, time - 1, time)
                    if time == end or time % LANDMARKS == 0:
                        self._write(time, state)
                    bar.update()

    def _legs(self, times: list[int]) -> list[tuple[int | None, int]]:
        """Pair each missing time with the latest one before it that is, or will be, on disk."""
        legs: list[tuple[int | None, int]] = []
        for time in (time for time in times if self._read(time) is None):
            reached = legs[-1][1] if legs else None
            earlier = range(time - 1, -1 if reached is None else reached, -1)
            legs.append((next((t for t in earlier if self._read(t) is not None), reached), time))
        return legs

    @contextlib.contextmanager
    def _lock(self) -> Iterator[None]:
        """Keep a second job from doing the same work."""
        with contextlib.ExitStack() as held:
            with together(self.model.comm):
                if self.model.comm.rank == 0:
                    self.folder.mkdir(exist_ok=True)
                    file = held.enter_context(open(self.folder / "lock", "a"))
                    with contextlib.suppress(OSError):  # some cluster file systems have no locks
                        fcntl.flock(file, fcntl.LOCK_EX)
            yield

    def _function(self, values: Array, time: int) -> fem.Function:
        return self.model.wrap(self.model.outputs(values[self._mine, None], time)[:, 0])

    def _path(self, time: int) -> Path:
        return self.folder / f"{time}.bin"

    def _read(self, time: int) -> Array | None:
        """Return a stored state, or ``None`` if it is missing or fails its checksum."""
        for path in (self._path(time), SHIPPED / f"truth-{time}.bin"):
            with contextlib.suppress(OSError):
                content = path.read_bytes()
                if content[:32] == self._checksum(time, content[32:]):
                    return np.frombuffer(content[32:], "<f8")
        return None

    def _write(self, time: int, state: fem.Function) -> None:
        pieces = self.model.comm.gather(self.model.unwrap(state))
        with together(self.model.comm):
            if pieces is not None:
                data = np.concatenate(pieces)[self._order].astype("<f8").tobytes()
                partial = self.folder / f"{uuid.uuid4().hex}.partial"
                partial.write_bytes(self._checksum(time, data) + data)
                os.replace(partial, self._path(time))

    def _checksum(self, time: int, data: bytes) -> bytes:
        return hashlib.sha256(f"{self.folder.name} {time}".encode() + data).digest()


def sleep_until_all_arrive(comm: MPI.Comm) -> None:
    """Wait at a barrier. A blocking call would spin on its core."""
    arrived = comm.Ibarrier()
    while not arrived.Test():
        clock.sleep(0.02)


def _length(legs: list[tuple[int | None, int]]) -> int:
    return sum(end - (start or 0) for start, end in legs)
