"""Count a settled window's collectives and bytes, and the work that does not shrink with ranks.

    python demos/qge_arb_ml.py --windows 401 --out results/settled
    python benchmarks/communication.py results/settled 2 8 32 1x2

A layout is a number of groups, or groups x ranks per member. Work is processor time outside MPI.

More ranks than cores would evict each other's caches. So each rank notes what it receives, and the
busiest then repeats its windows alone, from those notes, in turn with the same windows on one rank.
A mesh that is shared is timed as it runs, waiting included, and needs a core for each rank.
"""

import argparse
import copy
import json
import os
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest import mock

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np
import pandas as pd

import dolfinx_enkf as da
from dolfinx_enkf import stages
from twin import Options, Twin, launch, make_problem, sleep_until_all_arrive

CALLS = ("Allreduce", "Allgather", "Allgatherv", "Alltoallv", "Reduce")
CALLS += ("allreduce", "allgather", "bcast")
WARM_UP = 2  # windows that also build what later ones reuse
tally: Counter[str] = Counter()
notes: deque[tuple[Any, Any]] = deque()
mode = SimpleNamespace(noting=False, repeating=False)


class CountingComm(MPI.Intracomm):
    """A communicator that counts the collective calls made on it."""


def counted(plain: Callable[..., Any]) -> Callable[..., Any]:
    def method(self: MPI.Intracomm, *arguments: Any, **options: Any) -> Any:
        if self.size == 1:
            return plain(self, *arguments, **options)
        began = time.thread_time()
        buffer = arguments[1] if plain.__name__.istitle() else None
        buffer = buffer[0] if isinstance(buffer, tuple) else buffer
        if mode.repeating:
            result, received = notes.popleft()
            if buffer is not None:
                buffer[...] = received
        else:
            result = plain(self, *arguments, **options)
            tally["collectives"] += 1
            tally["MB in arrays"] += getattr(buffer, "nbytes", 0) / 1e6
            if mode.noting:
                notes.append(copy.deepcopy((result, buffer)))
        tally["waited"] += time.thread_time() - began
        return result

    return method


def work(twin: Twin, start: Path, comm: MPI.Intracomm, per_member: int) -> Iterator[np.ndarray]:
    """Go on from a checkpoint, and yield this rank's milliseconds in each window, by stage."""
    model, sensors = make_problem(twin.options, per_member)
    prior = da.priors.InverseLaplacian(model)
    enkf = da.MultilevelEnKF(model, sensors, prior, members=(48, 1200), comm=comm)
    run = enkf.assimilate(twin.data, start=da.read_checkpoint(start / "checkpoint.h5", enkf))
    return (1e3 * np.array(list(estimate.stage_seconds.values())) for estimate in run)


def measure(start: Path, windows: int, per_member: int) -> None:
    """Print the figures for one window as JSON, with work as a share of one rank's in this job."""
    for name in CALLS:
        setattr(CountingComm, name, counted(getattr(MPI.Intracomm, name)))
    for name in ("allgather", "bcast"):  # those for large messages
        setattr(pkl5.Intracomm, name, counted(getattr(pkl5.Intracomm, name)))
    stages.time = SimpleNamespace(perf_counter=lambda: time.thread_time() - tally["waited"])
    world = MPI.COMM_WORLD
    done = int(da.read_history(start).time[-1])
    twin = Twin(Options(spin_up=done + 1, windows=windows + WARM_UP))
    run = work(twin, start, CountingComm(world), per_member)
    again = work(twin, start, CountingComm(world), 1) if per_member == 1 else None
    tally.clear()
    mode.noting = again is not None
    mine = np.array(list(run))
    figures = {name: count / len(mine) for name, count in tally.items() if name != "waited"}
    if world.rank == np.argmax(world.allgather(mine[WARM_UP:].sum())):
        mode.repeating = True
        turns = zip(again or mine, work(twin, start, MPI.COMM_SELF, 1), strict=True)
        busiest, alone = np.mean(list(turns)[WARM_UP:], axis=0)
        shares = 100 * busiest / alone.sum()
        figures |= {f"% {name}": x for name, x in zip(stages.NAMES, shares, strict=True)}
        print(json.dumps(figures | {"% busiest rank": shares.sum(), "ms alone": alone.sum()}))
    sleep_until_all_arrive(world)


def table(start: Path, layouts: list[str], windows: int = 12) -> pd.DataFrame:
    """Return the figures, with a column for each layout."""
    columns = {}
    for layout in layouts:
        groups, per_member = map(int, f"{layout}x1".split("x")[:2])
        ranks = groups * per_member
        arguments = [start, "--windows", windows, "--measure", per_member]
        crowded = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"} if ranks > (os.cpu_count() or 1) else {}
        with mock.patch.dict(os.environ, crowded):
            columns[layout] = launch(__file__, ranks, *arguments)
    return pd.DataFrame(columns).fillna(0).round(1)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("start", type=Path, help="the --out folder of a run of the demo")
    parser.add_argument("layouts", nargs="*", default=["2", "8", "32", "1x2"])
    parser.add_argument("--windows", type=int, default=12, help="to average over")
    parser.add_argument("--measure", type=int, help=argparse.SUPPRESS)
    flags = parser.parse_args()
    if flags.measure:
        return measure(flags.start, flags.windows, flags.measure)
    print(table(flags.start, flags.layouts, flags.windows).to_string())


if __name__ == "__main__":
    main()
