"""The multilevel filter on problems other than the QGE, in process time on one core.

``python benchmarks/own_pdes.py`` compares it with a full-order EnKF as large as its ancillary
ensemble, on the cylinder and the reacting block. Then it times a hyper-reduced step on two meshes.
"""

import argparse
import collections
import itertools
import sys
import time
from pathlib import Path
from unittest import mock

from mpi4py import MPI

import numpy as np
from dolfinx import fem

import dolfinx_enkf as da

sys.path.insert(0, str(Path(__file__).parents[1] / "demos"))
import cylinder
import reaction_diffusion

CASES = {
    "cylinder": (cylinder.problem, 20, (12, 240)),
    "reaction_diffusion": (reaction_diffusion.problem, 30, (16, 600)),
}


def run(enkf: da.Filter, readings: list, truth: list) -> tuple[np.ndarray, float, str]:
    """Return the error after each forecast and analysis, the time, and the means used."""
    began = time.process_time()
    errors = []
    means = collections.Counter()
    for estimate, state in zip(enkf.assimilate(readings), truth, strict=True):
        errors.append(estimate.error(state))
        means.update(estimate.surrogate_steps)
    used = ", ".join(f"{count} {name}" for name, count in means.items())
    return np.array(errors[1:]), time.process_time() - began, used


def compare(name: str, seed: int) -> None:
    """Print both filters' errors and times on one twin experiment."""
    problem, windows, members = CASES[name]
    *parts, truth, readings = problem(windows, seed)
    print(f"\n{name}: {parts[0].size} unknowns, {windows} windows, seed {seed}")
    print(f"{'':24}{'mean error':>12}{'second half':>13}{'seconds':>9}")
    filters = {
        f"multilevel {members}": da.MultilevelEnKF(*parts, members=members, seed=seed),
        f"EnKF {members[1]}": da.EnKF(*parts, members=members[1], seed=seed),
    }
    rows = []
    for label, enkf in filters.items():
        errors, seconds, used = run(enkf, readings, truth)
        rows.append((errors.mean(), errors[windows // 2 :].mean(), seconds))
        print("{:24}{:12.3g}{:13.3g}{:9.1f}  {}".format(label, *rows[-1], used), flush=True)
    print("{:24}{:12.2f}{:13.2f}{:9.2f}".format("ratio", *np.divide(*rows)))


def smooth_states(model: da.Model, count: int) -> list[fem.Function]:
    """Return random states of the block that are the same functions on any mesh."""
    x = model.function_space.tabulate_dof_coordinates()
    orders = np.array(list(itertools.product(range(3), repeat=3)))
    waves = np.cos(np.pi * x[:, None] * orders).prod(axis=2) / (1 + (orders**2).sum(axis=1))
    rng = np.random.default_rng(0)
    states = []
    for _ in range(count):
        states.append(fem.Function(model.function_space))
        changes = waves @ rng.normal(size=(len(orders), 2)) * [1e-3, 15.0]
        means = [reaction_diffusion.FUEL, reaction_diffusion.AMBIENT]
        states[-1].x.array[:] = (means + changes).ravel()
    return states


def time_steps(cells: int, members: tuple[int, int] = (8, 1000), windows: int = 4) -> float:
    """Print the times of forecasts without data, and return that of one member's reduced step."""
    model = reaction_diffusion.combustion(MPI.COMM_SELF, cells)
    sensors = da.PointSensors(model, [(0.5, 0.5, 0.5)], field=model.u[0], std=1e-4)
    prior = da.priors.Samples(model, smooth_states(model, 200))
    enkf = da.MultilevelEnKF(model, sensors, prior, members=members)
    nothing = [(k * reaction_diffusion.WINDOW, [np.nan]) for k in range(windows + 1)]
    with mock.patch("time.perf_counter", time.process_time):  # for the filter's own stopwatch
        estimates = list(enkf.assimilate(nothing, keep_members=False))[1:]
    if any(estimate.surrogate_steps != ("hyper-reduced",) for estimate in estimates):
        raise RuntimeError(f"not all hyper-reduced: {[e.surrogate_steps for e in estimates]}")
    reduced, training, full = (
        np.mean([estimate.stage_seconds[stage] for estimate in estimates])
        for stage in ("reduced steps", "reduced training", "full order")
    )
    steps = round(reaction_diffusion.WINDOW / model.dt)
    reduced = reduced / (steps * sum(members))
    full = full / (steps * members[0])
    modes = np.mean([estimate.basis_size for estimate in estimates])
    print(f"{6 * cells**3:8}{modes:7.0f}{1e6 * reduced:19.1f}{training:22.2f}{1e6 * full:21.0f}")
    return reduced


def scaling() -> None:
    """Print how a hyper-reduced step's time grows with the mesh."""
    print("\n   cells  modes  reduced step (us)  training (s, window)  full-order step (us)")
    coarse = time_steps(10)
    fine = time_steps(22)
    print(f"{2.2**3:.1f} times the cells: a reduced step takes {fine / coarse:.2f} times as long")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", choices=[*CASES, "scaling"], help="run one part")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    for part in [args.only] if args.only else [*CASES, "scaling"]:
        if part == "scaling":
            scaling()
        else:
            compare(part, args.seed)
