"""A whole run of the default filter on two ranks, beside one rank and beside two separate runs.

    mpirun -n 2 python benchmarks/ranks.py [--windows 200] [--members 48 1200] [--start FOLDER]

The three take turns, ten windows at a time, so a machine whose speed drifts slows them alike. Two
separate runs do not communicate, and so show what the second core is worth on this machine.
"""

import argparse
import time
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from mpi4py import MPI

import dolfinx_enkf as da
from twin import Options, Twin, make_problem, sleep_until_all_arrive

TURN = 10


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--windows", type=int, default=200)
    parser.add_argument("--members", type=int, nargs=2, default=(48, 1200))
    parser.add_argument("--start", type=Path, help="go on from this --out folder of the demo")
    flags = parser.parse_args()
    world = MPI.COMM_WORLD
    first = int(da.read_history(flags.start).time[-1]) + 1 if flags.start else Options.spin_up
    twin = Twin(Options(spin_up=first, windows=flags.windows))

    def run(comm: MPI.Intracomm) -> Iterator[da.Estimate]:
        # A model of its own, or the runs would share a Jacobian.
        model, sensors = make_problem(twin.options)
        prior = da.priors.InverseLaplacian(model)
        enkf = da.MultilevelEnKF(model, sensors, prior, members=flags.members, comm=comm)
        state = flags.start and da.read_checkpoint(flags.start / "checkpoint.h5", enkf)
        return enkf.assimilate(twin.data, start=state, keep_members=False)

    alone = run(MPI.COMM_SELF) if world.rank == 0 else iter(())
    runs = {"one": alone, "all": run(world), "separate": run(MPI.COMM_SELF)}
    seconds: dict[str, float] = Counter()
    for _ in range(0, flags.windows, TURN):
        for name, estimates in runs.items():
            sleep_until_all_arrive(world)
            world.Barrier()
            began = time.perf_counter()
            list(islice(estimates, TURN))
            taken = time.perf_counter() - began
            sleep_until_all_arrive(world)
            seconds[name] += max(world.allgather(taken))
    if world.rank == 0:
        one, together, separate = seconds.values()
        print(f"one rank {one:.1f} s, all {together:.1f} s, separate runs {separate:.1f} s")
        print(f"speed-up {one / together:.2f}; cores worth {world.size * one / separate:.2f}")


if __name__ == "__main__":
    main()
