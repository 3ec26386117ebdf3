"""Error against processor time, for the multilevel filter and for a tuned EnKF.

    python benchmarks/equal_time.py [plume] [cylinder] [block] [conductivity] --figure f.png

Each run adds a row to a table, and runs that the table holds are not repeated. With no problem
named, it only reports. To measure your own machine, give a new ``--table``.
"""

import argparse
import functools
import itertools
import math
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

import dolfinx_enkf as da
from problems import PROBLEMS, Problem

SEEDS = (0, 1, 2)
GOALS = (1.25, 1.05)  # times the large EnKF's error
RELAXATIONS = (0.0, 0.5)
TABLE = Path(__file__).parent / "tables" / "equal_time.csv"


class Choice(NamedTuple):
    """A filter. All have the default inflation, and some also relax to the prior's spread."""

    kind: str  # "EnKF", or a multilevel filter's surrogate: "basis" or "coarse mesh"
    members: str
    radius: float = math.inf
    relaxation: float = 0.0

    def build(self, problem: Problem, seed: int) -> da.Filter:
        """Return the filter."""
        relaxed = [da.RelaxToPriorSpread(self.relaxation)] if self.relaxation else []
        return (da.EnKF if self.kind == "EnKF" else da.MultilevelEnKF)(
            problem.model,
            problem.sensors,
            problem.prior,
            members=[int(size) for size in self.members.split("+")],
            seed=seed,
            surrogate=da.CoarseMesh(problem.coarse) if self.kind == "coarse mesh" else None,
            inflation=[da.Hybrid(), *relaxed],
            localisation=da.GaspariCohn(self.radius) if self.radius < math.inf else None,
        )


@functools.cache
def twin(name: str, seed: int) -> tuple[list[np.ndarray], list[tuple[float, np.ndarray]]]:
    """Return a problem's true states and their readings."""
    return PROBLEMS[name]().twin(seed)


@functools.cache
def compile_kernels(name: str, kind: str) -> None:
    """Run a small filter, so that no timed one compiles."""
    small = Choice(kind, "4" if kind == "EnKF" else "4+32").build(PROBLEMS[name](), seed=0)
    list(small.assimilate(twin(name, 0)[1][:1], start=0.0))


def measure(name: str, choice: Choice, seed: int) -> dict[str, float]:
    """Return a run's processor time, and its mean error over the second half."""
    compile_kernels(name, choice.kind)
    problem = PROBLEMS[name]()
    (truth, data) = twin(name, seed)
    began = time.process_time()
    estimates = choice.build(problem, seed).assimilate(data, start=0.0)
    errors = [problem.error(*pair) for pair in zip(estimates, truth, strict=True)]
    return {"error": np.mean(errors[len(errors) // 2 :]), "seconds": time.process_time() - began}


def read(table: Path) -> pd.DataFrame:
    """Return the runs so far."""
    return pd.read_csv(table, dtype={"members": str})


def error_of(name: str, choice: Choice, seed: int, table: Path) -> float:
    """Return a run's error, from the table if it is there."""
    key = {"problem": name, **choice._asdict(), "seed": seed}
    if table.exists():
        rows = read(table)
        if len(found := rows[(rows[list(key)] == pd.Series(key)).all(axis=1)]):
            return found.error.iloc[0]
    row = pd.DataFrame([key | measure(name, choice, seed)])
    table.parent.mkdir(parents=True, exist_ok=True)
    row.to_csv(table, mode="a", header=not table.exists(), index=False, float_format="%.4g")
    print(row.to_string(header=False, index=False), flush=True)
    return row.error.iloc[0]


def tuned_enkfs(name: str, table: Path) -> Iterator[Choice]:
    """Yield each size with the settings that do best on the first seed, by its true error."""
    score = functools.partial(error_of, name, seed=SEEDS[0], table=table)
    settings = list(itertools.product([math.inf, *PROBLEMS[name]().radii], RELAXATIONS))
    *smaller, large = PROBLEMS[name]().sizes
    for size in smaller:
        best = min((Choice("EnKF", str(size), *one) for one in settings), key=score)
        yield best
    yield min([best._replace(members=str(large)), Choice("EnKF", str(large))], key=score)


def curves(rows: pd.DataFrame) -> pd.DataFrame:
    """Return the mean over the seeds for each filter that has them all, cheapest first."""
    grouped = rows.groupby(["problem", *Choice._fields], sort=False)
    means = grouped[["error", "seconds"]].mean()[grouped.size() == len(SEEDS)]
    return means.reset_index().sort_values("seconds")


def time_to_reach(curve: pd.DataFrame, error: float) -> float:
    """Return the least time for an error, by interpolation between sizes, or infinity."""
    points = np.log(curve[["error", "seconds"]].to_numpy())
    reached = np.flatnonzero(points[:, 0] <= np.log(error))
    if not len(reached):
        return math.inf
    pair = points[[reached[0], max(reached[0] - 1, 0)]]
    return float(np.exp(np.interp(np.log(error), *pair.T)))


def report(means: pd.DataFrame) -> Figure:
    """Print and draw each problem's curves, and the time at which each reaches the goal."""
    names = [name for name in PROBLEMS if name in set(means.problem)]
    figure = Figure(figsize=(3.2 * len(names), 3.6), layout="constrained")
    colours = {"EnKF": "C0", "basis": "C1", "coarse mesh": "C2"}
    for name, axes in zip(names, figure.subplots(1, len(names), squeeze=False)[0], strict=True):
        own = means[means.problem == name]
        large = own[own.kind == "EnKF"].error.iloc[-1]
        print(f"\n{own.to_string(index=False, float_format='{:.3g}'.format)}")
        for kind, curve in own.groupby("kind"):
            for goal in GOALS:
                print(
                    f"{kind}: within {goal - 1:.0%} in {time_to_reach(curve, goal * large):.3g} s"
                )
            label = kind if kind == "EnKF" else f"multilevel, {kind}"
            axes.loglog(curve.seconds, curve.error, "o-", color=colours[kind], label=label)
        axes.axhline(
            GOALS[0] * large, color="grey", linestyle=":", label="within 25% of the large EnKF"
        )
        axes.set(title=name, xlabel="processor seconds")
        axes.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_locator=NullLocator())
        axes.xaxis.set_major_formatter("{x:g}")
        axes.yaxis.set(major_locator=MaxNLocator(5), minor_locator=NullLocator())
        axes.yaxis.set_major_formatter("{x:g}")
    figure.axes[0].set(ylabel="error")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def main() -> None:
    """Run what the table lacks, and report."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problems", nargs="*", metavar="problem", help=", ".join(PROBLEMS))
    parser.add_argument("--only", choices=["enkf", "multilevel"], help="run one family")
    parser.add_argument("--table", type=Path, default=TABLE)
    parser.add_argument("--figure", type=Path)
    flags = parser.parse_args()
    if unknown := set(flags.problems) - set(PROBLEMS):
        parser.error(f"there is no problem named {', '.join(sorted(unknown))}")
    for name in flags.problems:
        enkfs = () if flags.only == "multilevel" else tuned_enkfs(name, flags.table)
        multilevel = () if flags.only == "enkf" else PROBLEMS[name]().multilevel
        for choice in itertools.chain(enkfs, itertools.starmap(Choice, multilevel)):
            for seed in SEEDS:
                error_of(name, choice, seed, flags.table)
    figure = report(curves(read(flags.table)))
    if flags.figure:
        figure.savefig(flags.figure, dpi=100)


if __name__ == "__main__":
    main()
