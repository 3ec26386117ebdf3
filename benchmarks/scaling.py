"""How time and memory grow with ten times the members, unknowns, sensors or windows.

    python benchmarks/scaling.py [members] [unknowns] [sensors] [windows] [large]

Each case is a short run of the default filter in a process of its own, compared with a base run
just before and after it. Its memory is the growth of the peak after the imports.
"""

import argparse
import json
import resource

import numpy as np

from twin import Options, Twin, core_seconds, launch

BASE = {"cells": 32, "windows": 6, "spin_up": 1}  # with the paper's members and sensors
CASES = {
    "members": {"principal": 480, "ancillary": (12000,)},
    "unknowns": {"cells": 103},
    "sensors": {"sensors": 60},
    "windows": {"windows": 60},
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
        "run": seconds.sum(),
        "window": np.median(seconds[1:]),
        "analysis": np.median((analysis * seconds / wall)[1:]),
        "first analysis": analysis[0] * seconds[0] / wall[0],
        "GB": (peak - before) / 1e6,
    }
    print(json.dumps(figures))


def figures_of(options: dict) -> dict[str, float]:
    """Return the figures of one case."""
    return launch(__file__, 1, "--case", json.dumps(BASE | options))


def show(name: str, figures: dict[str, float]) -> None:
    print(f"{name:10}", *(f"{key} {value:.3g}," for key, value in figures.items()), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", default=list(CASES))
    parser.add_argument("--case", type=json.loads, help=argparse.SUPPRESS)
    flags = parser.parse_args()
    if flags.case is not None:
        return measure(flags.case)
    if unknown := set(flags.parts) - set(CASES):
        parser.error(f"unknown parts: {sorted(unknown)}")
    figures_of({"windows": 3, "cells": 8})  # compiles
    before = figures_of({})
    for name in flags.parts:
        figures = figures_of(CASES[name])
        after = figures_of({})
        base = {key: (before[key] + after[key]) / 2 for key in after}
        before = after
        show("base", base)
        show(name, figures)
        show("  ratio", {key: figures[key] / base[key] for key in base})


if __name__ == "__main__":
    main()
