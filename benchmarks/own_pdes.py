"""The default multilevel filter on the demos of users' problems, in process time on one core.

``python benchmarks/own_pdes.py`` compares it with the EnKF of its principal members alone, on three
seeds. Then it times a hyper-reduced step on two meshes.
"""

import argparse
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
import tutorial_heat

CASES = {
    "tutorial": (tutorial_heat.problem, (24, 400)),
    "cylinder": (cylinder.problem, (16, 400)),
    "block": (reaction_diffusion.problem, (16, 400)),
}


def run(enkf: da.Filter, readings: list, truth: list) -> tuple[float, float, float]:
    """Return the mean error and spread over the second half, and the time."""
    began = time.process_time()
    pairs = zip(enkf.assimilate(readings), truth, strict=True)
    scores = [(estimate.error(state), estimate.spread) for estimate, state in pairs]
    error, spread = np.mean(scores[len(scores) // 2 :], axis=0)
    return error, spread, time.process_time() - began


def compare(name: str, seed: int) -> None:
    """Print both filters' errors, spreads and times on one twin experiment."""
    problem, members = CASES[name]
    *parts, truth, readings = problem(seed=seed)
    for enkf in (
        da.MultilevelEnKF(*parts, members=members, seed=seed),
        da.EnKF(*parts, members=members[0], seed=seed),
    ):
        figures = "error {:.3g}, spread {:.3g}, {:.0f} s".format(*run(enkf, readings, truth))
        print(f"{name}, seed {seed}, {type(enkf).__name__} {enkf.members}: {figures}", flush=True)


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
    parser.add_argument("--seed", type=int, nargs="+", default=[0, 1, 2])
    args = parser.parse_args()
    for part in [args.only] if args.only else [*CASES, "scaling"]:
        if part == "scaling":
            scaling()
        else:
            for seed in args.seed:
                compare(part, seed)
