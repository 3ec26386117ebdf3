"""The seven experiments of Silva, Pagliantini and Veroy (arXiv:2404.09907).

    mpirun -n 2 python demos/paper_experiments.py 1 --size quick --out results/paper

1. Algorithms. 2. Priors. 3. Tolerances. 4. The offline RB-EnKF. 5. The offline RB-ML-EnKF.
6. Ensemble sizes. 7. Cost against error. "readings" compares other readings of the paper.

The filters run as published, with this package's default as one more line. Give every experiment
the same --out: a run that is there already is not repeated, and a short or interrupted one goes on.
With --stored it runs nothing, and reports the runs that the manual rests on.
"""

import argparse
from dataclasses import replace
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx_enkf import checks
from support import tables
from support.figures import draw_costs, draw_histories, summarised
from support.options import Options, ranks_dividing, usage_errors, whole_number, writable_folder
from support.readings import READINGS
from support.sweep import Line, Sweep

type Experiment = dict[str, dict[str, Options]]  # by panel, then by line

ADAPTIVE = Options(as_published=True)  # 48 principal and 1,200 ancillary members, tolerance 1e-3
REFERENCE = replace(ADAPTIVE, surrogate="full")
ENKF = replace(REFERENCE, filter="enkf", principal=256)
OFFLINE = replace(ADAPTIVE, surrogate="fixed")
DEFAULT = Options()
OTHER_PROBLEMS = ["ours", *(name for name, r in READINGS.items() if not r.changes_only_bases)]


def changed(lines: dict[str, Options], **changes: Any) -> dict[str, Options]:
    """Return the lines, and the default filter, with the same change made to each."""
    return {name: replace(o, **changes) for name, o in (lines | {"default": DEFAULT}).items()}


def by_update(lines: dict[str, Options], others: dict[str, Options] | None = None) -> Experiment:
    """Return a panel with multilevel updates and a panel with multifidelity ones."""
    return {
        "multilevel": (others or {}) | changed(lines, filter="ml"),
        "multifidelity": (others or {}) | changed(lines, filter="mf"),
    }


def late(experiment: Experiment) -> Experiment:
    """Start the truth after the states that a prior or a basis learns from, on their attractor."""
    return {
        panel: {label: replace(options, reading="late-truth") for label, options in lines.items()}
        for panel, lines in experiment.items()
    }


def by_prior(lines: dict[str, Options]) -> Experiment:
    """Return a panel for each prior, with the EnKF and the adaptive filter to compare with."""
    lines = {"EnKF": ENKF, "adaptive": ADAPTIVE} | lines
    priors = "laplacian", "invariant"
    return late({f"{name} prior": changed(lines, prior=name) for name in priors})


EXPERIMENTS: dict[int | str, Experiment] = {
    1: by_update(
        {
            "reference": REFERENCE,
            "adaptive": ADAPTIVE,
            "memory-less": replace(ADAPTIVE, surrogate="memoryless"),
        },
        others={"EnKF": ENKF},
    ),
    2: late(
        by_update(
            {
                f"{name}, {prior}": replace(options, prior=prior)
                for prior in ("laplacian", "invariant")
                for name, options in {"reference": REFERENCE, "adaptive": ADAPTIVE}.items()
            }
        )
    ),
    3: by_update(
        {"reference": REFERENCE}
        | {f"tolerance {e:g}": replace(ADAPTIVE, tolerance=(e,)) for e in (1e-3, 1e-2, 1e-1)}
    ),
    4: by_prior(
        {
            f"RB-EnKF, {e:g}": replace(OFFLINE, filter="enkf", principal=n, tolerance=(e,))
            for e, n in {1e-7: 400, 1e-5: 800, 1e-3: 1600}.items()
        }
    ),
    5: by_prior(
        {
            f"RB-ML-EnKF, {e:g}": replace(OFFLINE, ancillary=(n,), tolerance=(e,))
            for e, n in {1e-7: 330, 1e-5: 660, 1e-3: 1320}.items()
        }
    ),
    6: {
        "ancillary size": changed(
            {f"adaptive {n}": replace(ADAPTIVE, ancillary=(n,)) for n in (600, 1200, 2400, 4800)}
        ),
        "principal size": changed(
            {f"adaptive {n}": replace(ADAPTIVE, principal=n) for n in (12, 48, 192, 768)}
        ),
    },
    7: {
        "EnKF": {str(n): replace(ENKF, principal=n) for n in (48, 300, 600, 1200, 2400, 4800)},
        **{
            f"aRB-{name.upper()}-EnKF": {
                str(n): replace(ADAPTIVE, filter=name, ancillary=(n,))
                for n in (48, 600, 1200, 2400, 4800, 9600)
            }
            for name in ("ml", "mf")
        },
        "default": {str(n): replace(DEFAULT, ancillary=(n,)) for n in (48, 600, 1200, 4800)},
    },
    "readings": {
        "adaptive": {name: replace(ADAPTIVE, reading=name) for name in READINGS},
        "reference": {name: replace(REFERENCE, reading=name) for name in OTHER_PROBLEMS},
        "EnKF": {name: replace(ENKF, reading=name) for name in OTHER_PROBLEMS},
    },
}


def quarter(options: Options) -> Options:
    """Shrink a run to about a quarter of the paper's unknowns, sensors and members."""
    ancillary = tuple(size // 4 for size in options.ancillary)
    sizes = {"principal": options.principal // 4, "cells": 32, "sensors": 9, "windows": 300}
    return replace(options, ancillary=ancillary, **sizes)


def quick(options: Options) -> Options:
    """Shrink a run: a quarter of a hierarchy's principal members, and a tenth of all others.

    At the paper's noise level, the adaptive filters as published blow up with so few members.
    """
    return replace(
        options,
        principal=options.principal // (10 if options.filter == "enkf" else 4),
        ancillary=tuple(size // 10 for size in options.ancillary),
        cells=16,
        sensors=9,
        noise=1e-2,
        spin_up=100,
        windows=15,
    )


SIZES = {"quick": quick, "quarter": quarter, "paper": lambda options: options}
CHANGES = {
    "windows": whole_number,
    "cells": whole_number,
    "sensors": whole_number,
    "spin_up": whole_number,
    "noise": float,
    "reading": str,
}


def lines_of(flags: argparse.Namespace) -> list[Line]:
    """Return the runs that the flags ask for."""
    checks.whole("--realisations", flags.realisations, 1, 1000)
    given = {name: value for name in CHANGES if (value := getattr(flags, name)) is not None}
    lines = []
    for panel, table in EXPERIMENTS[flags.experiment].items():
        for label, options in table.items():
            if flags.only and not any(fnmatch(f"{panel}/{label}", only) for only in flags.only):
                continue
            sized = replace(SIZES[flags.size](options), **given)
            sized.check()
            if sized.surrogate == "full" and sized.choices.changes_only_bases:
                sized = replace(sized, reading="ours")  # the same run
            lines += [Line(panel, label, replace(sized, seed=s)) for s in range(flags.realisations)]
    if not lines:
        names = [f"{p}/{label}" for p, t in EXPERIMENTS[flags.experiment].items() for label in t]
        raise ValueError(f"--only matches none of {', '.join(names)}")
    return lines


def main() -> None:
    """Do the runs that are missing, then write the experiment's tables and figure."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("experiment", type=lambda text: int(text) if text.isdigit() else text, choices=EXPERIMENTS)
    add("--size", choices=SIZES, default="quick", help="(%(default)s)")
    add("--out", type=Path, default=Path("results/paper"), help="(%(default)s)")
    add("--realisations", type=whole_number, default=4, help="seeds for each line (%(default)s)")
    add("--only", nargs="+", metavar="PANEL/LINE", help="lines to run, such as '*/adaptive'")
    add("--draw-only", action="store_true", help="run nothing, and report what --out holds so far")
    add("--stored", action="store_true", help="run nothing, and report the repository's table")
    add("--store", action="store_true", help="put these runs in the repository's table too")
    add("--ranks-per-run", type=whole_number, default=1, help="the others do other runs (1)")
    for name, kind in CHANGES.items():
        add(f"--{name.replace('_', '-')}", type=kind, help="in place of the size's")
    with usage_errors(parser):
        flags = parser.parse_args()
        lines = lines_of(flags)
        ranks = ranks_dividing("--ranks-per-run", flags.ranks_per_run)
        stem = f"experiment-{flags.experiment}-{flags.size}"
        if flags.store and any(getattr(flags, name) for name in CHANGES.keys() - {"windows"}):
            raise ValueError("--store keeps only a size's own problem")
        history = tables.read(stem) if flags.stored else None
        out = writable_folder(flags.out)

    sweep = Sweep(lines, out / "runs", ranks)
    if not (flags.draw_only or flags.stored):
        sweep.run()
    if MPI.COMM_WORLD.rank == 0:
        history = sweep.history() if history is None else history
        if flags.store and not flags.stored:
            tables.store(stem, history)
        summary = summarised(history)
        history.to_csv(out / f"{stem}.csv", index=False)
        summary.to_csv(out / f"{stem}-summary.csv", index=False)
        figure = draw_costs(summary) if flags.experiment == 7 else draw_histories(history)
        figure.savefig(out / f"{stem}.png", dpi=90)
        print(summary.to_string(index=False, float_format="{:.3g}".format))
        print(f"Wrote {out / stem}.csv, {stem}-summary.csv and {stem}.png")


if __name__ == "__main__":
    main()
