"""Count a settled window's collectives and bytes, and the work that does not shrink with ranks.

    python demos/qge_arb_ml.py --windows 401 --out results/settled
    python benchmarks/communication.py results/settled 2 8 32 1x2

A layout is a number of groups, or groups x ranks per member. Work is processor time outside our
MPI calls, so it can be measured with more ranks than cores. Calls within a group that
shares a mesh are not counted, and their waiting counts as work.
"""

import argparse
import json
import os
import pickle
import time
from collections import Counter
from collections.abc import Callable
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

BUFFERS = ("Allreduce", "Allgather", "Allgatherv", "Alltoallv", "Reduce")
OBJECTS = ("allreduce", "allgather", "bcast")
tally: Counter[str] = Counter()


class CountingComm(MPI.Intracomm):
    """A communicator that counts the collective calls made on it."""


def counted(kind: type, name: str) -> Callable[..., Any]:
    plain = getattr(kind, name)

    def method(self: MPI.Intracomm, *arguments: Any, **options: Any) -> Any:
        began = time.thread_time()
        result = plain(self, *arguments, **options)
        if name in OBJECTS:  # what arrives is the result
            size = len(pickle.dumps(result))
        else:
            buffer = arguments[1][0] if isinstance(arguments[1], tuple) else arguments[1]
            size = getattr(buffer, "nbytes", 0)
        if self.size > 1:
            tally["collectives"] += 1
            tally["MB, all-to-all" if name == "Alltoallv" else "MB, others"] += size / 1e6
        tally["waited"] += time.thread_time() - began
        return result

    return method


def work(twin: Twin, start: Path, comm: MPI.Intracomm, ranks_per_member: int) -> np.ndarray:
    """Go on from a checkpoint, and return this rank's milliseconds a window, by stage."""
    model, sensors = make_problem(twin.options, ranks_per_member)
    prior = da.priors.InverseLaplacian(model)
    enkf = da.MultilevelEnKF(model, sensors, prior, members=(48, 1200), comm=comm)
    run = enkf.assimilate(twin.data, start=da.read_checkpoint(start / "checkpoint.h5", enkf))
    next(run)  # this window also builds what later ones reuse
    tally.clear()
    clock = SimpleNamespace(perf_counter=lambda: time.thread_time() - tally["waited"])
    with mock.patch.object(stages, "time", clock):
        seconds = [list(estimate.stage_seconds.values()) for estimate in run]
    return 1e3 * np.mean(seconds, axis=0)


def measure(start: Path, windows: int, ranks_per_member: int) -> None:
    """Print the figures for one window as JSON, with work as a share of one rank's in this job."""
    for name in (*BUFFERS, *OBJECTS):
        setattr(CountingComm, name, counted(MPI.Intracomm, name))
    for name in ("allgather", "bcast"):  # those for large messages
        setattr(pkl5.Intracomm, name, counted(pkl5.Intracomm, name))
    world = MPI.COMM_WORLD
    done = int(da.read_history(start).time[-1])
    twin = Twin(Options(spin_up=done + 1, windows=windows + 1))
    mine = work(twin, start, CountingComm(world), ranks_per_member)
    figures = {name: count / windows for name, count in tally.items() if name != "waited"}
    by_rank = np.array(world.allgather(mine))
    if world.rank == 0:
        alone = work(twin, start, MPI.COMM_SELF, 1).sum()
        shares = 100 * by_rank / alone
        busiest = shares[shares.sum(axis=1).argmax()]
        figures |= {f"% {name}": x for name, x in zip(stages.NAMES, busiest, strict=True)}
        figures |= {"% busiest rank": busiest.sum(), "% mean rank": shares.sum() / world.size}
        print(json.dumps(figures | {"ms on one rank": alone}))
    sleep_until_all_arrive(world)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("start", type=Path, help="the --out folder of a run of the demo")
    parser.add_argument("layouts", nargs="*", default=["2", "8", "32", "1x2"])
    parser.add_argument("--windows", type=int, default=4, help="to average over")
    parser.add_argument("--measure", type=int, help=argparse.SUPPRESS)
    flags = parser.parse_args()
    if flags.measure:
        return measure(flags.start, flags.windows, flags.measure)
    table = {}
    for layout in flags.layouts:
        groups, per_member = map(int, f"{layout}x1".split("x")[:2])
        ranks = groups * per_member
        arguments = [flags.start, "--windows", flags.windows]
        crowded = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"} if ranks > (os.cpu_count() or 1) else {}
        with mock.patch.dict(os.environ, crowded):
            table[layout] = launch(__file__, ranks, *arguments, "--measure", per_member)
    print(pd.DataFrame(table).fillna(0).round(1).to_string())


if __name__ == "__main__":
    main()
