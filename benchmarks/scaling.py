"""How time and memory grow with ten times the members, unknowns or sensors, and with two ranks.

    python benchmarks/scaling.py [members] [unknowns] [sensors] [ranks] [large]

Each case is a short run of the default filter in a process of its own. Its memory is the growth of
the peak after the imports.
"""

import argparse
import json
import resource
import shutil
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np

from twin import Options, Twin, core_seconds

BASE = {"windows": 6, "spin_up": 1}
CASES = {
    "members": {"principal": 480, "ancillary": (12000,)},
    "unknowns": {"cells": 205},
    "sensors": {"sensors": 60},
    "large": {"cells": 500, "windows": 4, "spin_up": 0, "principal": 16, "ancillary": (400,)},
}


def measure(options: dict) -> None:
    """Run one case, and print its figures as JSON."""
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    twin = Twin(Options(**options))
    seconds, estimates = core_seconds(twin.run())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    wall = np.array([estimate.seconds for estimate in estimates])
    analysis = np.array([estimate.stage_seconds["analysis"] for estimate in estimates])
    figures = {
        "unknowns": twin.model.output_size,
        "wall": wall.sum(),
        "run": seconds.sum(),
        "window": np.median(seconds[1:]),
        "analysis": np.median((analysis * seconds / wall)[1:]),
        "first analysis": analysis[0] * seconds[0] / wall[0],
        "GB": (peak - before) / 1e6,
    }
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(figures))


def launch(options: dict, ranks: int = 1) -> dict[str, float]:
    """Return the figures of one case."""
    mpirun = shutil.which("mpirun", path=str(Path(sys.executable).parent)) or "mpirun"
    command = [mpirun, "-n", str(ranks), sys.executable, __file__, "--case", json.dumps(options)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def show(name: str, figures: dict[str, float]) -> None:
    print(f"{name:10}", *(f"{key} {value:.3g}," for key, value in figures.items()), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", default=[*CASES, "ranks"])
    parser.add_argument("--windows", type=int, default=400, help="of the run on one and two ranks")
    parser.add_argument("--case", type=json.loads, help=argparse.SUPPRESS)
    flags = parser.parse_args()
    if flags.case is not None:
        return measure(flags.case)
    if unknown := set(flags.parts) - {*CASES, "ranks"}:
        parser.error(f"unknown parts: {sorted(unknown)}")
    launch(BASE | {"windows": 3, "cells": 8})  # compiles
    base = launch(BASE)
    show("base", base)
    for name in flags.parts:
        if name == "ranks":
            one, two = (launch({"windows": flags.windows}, ranks)["wall"] for ranks in (1, 2))
            print(f"one rank {one:.1f} s, two ranks {two:.1f} s, ratio {one / two:.2f}")
            continue
        figures = launch(BASE | CASES[name])
        show(name, figures)
        show("  ratio", {key: figures[key] / base[key] for key in base})


if __name__ == "__main__":
    main()
