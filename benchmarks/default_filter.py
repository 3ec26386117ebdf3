"""Tabulate and draw runs of the demo, to compare the default filter with the published one.

python benchmarks/default_filter.py results/published results/seed0 results/seed1 --figure f.png
"""

import argparse
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure


def measures(history: pd.DataFrame) -> dict[str, float]:
    """Return the figures by which a run of 401 windows or more is judged."""
    run = history.loc[20:400]
    late = history.loc[300:400]
    return {
        "error at 200": history.error[200],
        "mean error, 300-400": late.error.mean(),
        "spread / error, 300-400": late.spread.mean() / late.error.mean(),
        "worst error / spread, 20-400": (run.error / run.spread).max(),
        "windows above 3": (run.error > 3 * run.spread).sum(),
        "seconds": history.seconds.loc[:400].sum(),
    }


def draw(histories: dict[str, pd.DataFrame], path: Path) -> None:
    """Draw the error, spread and basis size of the first 400 windows."""
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    for name, history in histories.items():
        history = history.loc[:400]
        (line,) = left.semilogy(history.error, label=name, linewidth=1.2)
        left.semilogy(history.spread, color=line.get_color(), linestyle=":", linewidth=1)
        right.semilogy(history.basis_size, color=line.get_color(), linewidth=1.2)
    left.set(xlabel="window", title="Relative error (solid) and spread (dotted)")
    right.set(xlabel="window", title="Basis size")
    figure.legend(loc="outside right upper")
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folders", nargs="+", type=Path, help="the demo's --out folders")
    parser.add_argument("--figure", type=Path)
    flags = parser.parse_args()
    runs = {f.name: pd.read_csv(f / "history.csv", index_col="window") for f in flags.folders}
    table = pd.DataFrame({name: measures(history) for name, history in runs.items()})
    print(table.to_string(float_format="{:.3g}".format))
    if flags.figure:
        draw(runs, flags.figure)
