"""How time and memory grow with ten times the members, unknowns or sensors, and with two ranks.

    python benchmarks/scaling.py [members] [unknowns] [sensors] [ranks] [large]

Each case is a short run of the default filter in a process of its own. Its memory is the growth of
the peak after the imports.
"""

import argparse
import json
import resource
from concurrent.futures import ThreadPoolExecutor

from mpi4py import MPI

import numpy as np

from twin import Options, Twin, core_seconds, launch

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


def figures_of(options: dict, ranks: int = 1) -> dict[str, float]:
    """Return the figures of one case."""
    return launch(__file__, ranks, "--case", json.dumps(options))


def two_ranks(options: dict) -> None:
    """Compare one rank with two, and with two separate jobs, which measure the second core."""
    one, two = (figures_of(options, ranks)["wall"] for ranks in (1, 2))
    with ThreadPoolExecutor() as pool:
        both = max(figures["wall"] for figures in pool.map(figures_of, [options] * 2))
    print(f"{options}\none rank {one:.1f} s, two ranks {two:.1f} s, ratio {one / two:.2f}")
    print(f"two separate jobs {both:.1f} s, so two cores are worth {2 * one / both:.2f}")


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
    figures_of(BASE | {"windows": 3, "cells": 8})  # compiles
    base = figures_of(BASE)
    show("base", base)
    for name in flags.parts:
        if name == "ranks":
            two_ranks({"windows": flags.windows})
            two_ranks(BASE | CASES["members"])
            continue
        figures = figures_of(BASE | CASES[name])
        show(name, figures)
        show("  ratio", {key: figures[key] / base[key] for key in base})


if __name__ == "__main__":
    main()
