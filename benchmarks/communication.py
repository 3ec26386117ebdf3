"""Count a settled window's collectives and bytes, and the work that does not shrink with ranks.

    python demos/qge_arb_ml.py --windows 400 --out results/settled
    mpirun -n 8 python benchmarks/communication.py results/settled

Work is processor time outside MPI calls, so it can be measured with more ranks than cores.
"""

import argparse
import pickle
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

import dolfinx_enkf as da
from twin import Options, Twin

COLLECTIVES = ("Allreduce", "Allgatherv", "Alltoallv", "Reduce", "allreduce", "allgather", "bcast")
calls: Counter[str] = Counter()
sizes: Counter[str] = Counter()
waited = [0.0]


class CountingComm(MPI.Intracomm):
    """A communicator that counts the collective calls made on it."""


def counted(name: str) -> Callable[..., Any]:
    def method(self: MPI.Intracomm, *arguments: Any, **options: Any) -> Any:
        began = time.thread_time()
        result = getattr(MPI.Intracomm, name)(self, *arguments, **options)
        if name.islower():  # an object: what arrives is the result
            size = len(pickle.dumps(result))
        else:
            buffer = arguments[1][0] if isinstance(arguments[1], tuple) else arguments[1]
            size = getattr(buffer, "nbytes", 0)
        calls[name] += 1
        sizes[name] += size
        waited[0] += time.thread_time() - began
        return result

    return method


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("start", type=Path, help="the --out folder of a run of the demo")
    parser.add_argument("--windows", type=int, default=4, help="to average over")
    flags = parser.parse_args()
    for name in COLLECTIVES:
        setattr(CountingComm, name, counted(name))
    world = MPI.COMM_WORLD
    done = len(da.read_history(flags.start).time)
    twin = Twin(Options(windows=done + 2 + flags.windows))
    problem = twin.model, twin.sensors, twin.filter.prior
    twin.filter = da.MultilevelEnKF(*problem, members=(48, 1200), comm=CountingComm(world))
    run = twin.run(flags.start)
    next(run), next(run)  # these also build what later windows reuse
    calls.clear(), sizes.clear()
    began = time.thread_time() - waited[0]
    basis = [estimate.basis_size for estimate in run]
    work = np.array(world.allgather(time.thread_time() - waited[0] - began)) / flags.windows
    if world.rank == 0:
        print(f"{world.size} ranks, basis of {np.mean(basis):.0f}, per window:")
        for name in sorted(calls):
            count, size = calls[name] / flags.windows, sizes[name] / flags.windows
            print(f"  {name:12}{count:6.0f} calls{size / 1e6:8.2f} MB received by rank 0")
        count, size = calls.total() / flags.windows, sizes.total() / flags.windows
        print(f"  {'all':12}{count:6.0f} calls{size / 1e6:8.2f} MB")
        print(f"  work: {work.max():.3f} s on the busiest rank, {work.min():.3f} s on the idlest")


if __name__ == "__main__":
    main()
