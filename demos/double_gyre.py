"""A chaotic double gyre, where the size of the ensemble matters.

The basin [0, 1] x [0, 2] of Popov, Mou, Sandu and Iliescu obeys

    ω_t + (ψ_y ω_x - ψ_x ω_y) - ψ_x / Ro = Δω / Re + sin(π (y - 1)) / Ro,    ω + Δψ = 0,

with Re = 450 and Ro = 0.0036. Measured in units of Ro, time makes these the equations of
dolfinx_enkf/models/qge.py. Eighteen noisy sensors read the stream function.

The multilevel filter runs first. Then come an EnKF with its full-order members alone, and an EnKF
that is sized to take the same time as the multilevel filter.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import dolfinx_enkf as da
from dolfinx_enkf.models import qge

ROSSBY = 0.0036
WINDOW = 1.0  # between readings: 0.0036 in their unit of time
STRIDE = 3  # windows between the states of the prior
world = MPI.COMM_WORLD


def trajectory(model: da.Model, state: fem.Function, count: int, gap: float) -> list[fem.Function]:
    """Return ``count`` states, ``gap`` apart, that follow ``state``."""
    states = [state]
    for _ in range(count):
        states.append(model.advance(states[-1], 0.0, gap))
    return states[1:]


def run(enkf: da.Filter, truth: list[fem.Function]) -> np.ndarray:
    """Return each window's relative errors in ψ and ω, spread in ω, basis size and seconds."""
    rng = np.random.default_rng(enkf.seed)
    data = [(k * WINDOW, enkf.sensors.measure(state, rng)) for k, state in enumerate(truth)]
    rows = []
    for estimate, state in zip(enkf.assimilate(data), truth, strict=True):
        errors = np.array([estimate.error(state), estimate.spread]) / enkf.model.norm(state)
        true = state.sub(1).collapse().x.array
        missed = np.linalg.norm(estimate.mean.sub(1).collapse().x.array - true)
        rows.append(
            [
                missed / np.linalg.norm(true),
                *errors,
                estimate.basis_size,
                world.bcast(estimate.seconds),
            ]
        )
    return np.array(rows)


def main(arguments: list[str] | None = None) -> dict[str, np.ndarray]:
    """Run the comparison, draw it, and return each filter's histories, by seed."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cells", type=int, default=24, help="cells across the basin")
    parser.add_argument("--windows", type=int, default=80)
    parser.add_argument("--members", type=int, nargs=2, default=(12, 200))
    parser.add_argument("--tolerance", type=float, default=1e-2)
    parser.add_argument("--states", type=int, default=300, help="states in the prior")
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--out", type=Path, default=Path("results"))
    flags = parser.parse_args(arguments)

    basin = mesh.create_rectangle(da.split(world), [(0, 0), (1, 2)], [flags.cells, 2 * flags.cells])
    model = qge.model(
        basin, rossby=ROSSBY, reynolds=450.0, forcing=lambda x: ufl.sin(ufl.pi * (x[1] - 1))
    )
    points = [(x, y) for x in np.arange(1, 4) / 4 for y in np.arange(1, 7) / 3.5]
    sensors = da.PointSensors(model, points, std=1.0, field=model.u[1])

    # One long run gives, in turn, the spin-up, the prior's states, a gap and the truth.
    pause = flags.states * WINDOW
    start = model.advance(fem.Function(model.function_space), 0.0, pause)
    climate = trajectory(model, start, flags.states, STRIDE * WINDOW)
    truth = trajectory(model, model.advance(climate[-1], 0.0, pause), flags.windows, WINDOW)
    problem = model, sensors, da.priors.Samples(model, climate)

    def compare(kind: type[da.Filter], **options: object) -> np.ndarray:
        filters = (kind(*problem, seed=seed, **options) for seed in range(flags.seeds))
        return np.array([run(enkf, truth) for enkf in filters])

    few, many = flags.members
    surrogate = da.AdaptiveBasis(flags.tolerance)
    multilevel = compare(da.MultilevelEnKF, members=(few, many), surrogate=surrogate)
    results = {f"multilevel {few}/{many}": multilevel, f"EnKF {few}": compare(da.EnKF, members=few)}
    size = few
    seconds = results[f"EnKF {few}"][:, :, -1].sum()
    for _ in range(2):  # cost is not quite in proportion to size, so aim twice
        size = max(round(size * multilevel[:, :, -1].sum() / seconds), 2)
        results[f"EnKF {size}"] = compare(da.EnKF, members=size)
        seconds = results[f"EnKF {size}"][:, :, -1].sum()
    report(results, truth[-1], flags.out)
    return results


def report(results: dict[str, np.ndarray], truth: fem.Function, out: Path) -> None:
    """Print the means over the second half of the run, and draw the errors."""
    grid, stream_function = da.plots.sample(truth.sub(1))
    if world.rank > 0:
        return
    figure = Figure(figsize=(9, 4), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(1, 3))
    left.contourf(*grid, stream_function, levels=21, cmap="RdBu_r")
    left.set(title="True stream function", aspect="equal")
    print(f"{'filter':22} ψ error ω error  spread  basis  seconds  ψ error by seed")
    for name, runs in results.items():
        late = runs[:, runs.shape[1] // 2 :].mean(axis=1)
        psi, error, spread, basis, _ = late.mean(axis=0)
        seconds = runs[:, :, -1].sum(axis=1).mean()
        errors = f"{psi:8.3f}{error:8.3f}{spread:8.3f}"
        print(f"{name:22}{errors}{basis:7.0f}{seconds:9.1f}  {late[:, 0].round(3)}")
        right.semilogy(runs[:, :, 0].mean(axis=0), label=f"{name}, {seconds:.0f} s")
    right.set(xlabel="window", ylabel="relative error of the stream function")
    right.legend()
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "double_gyre.png", dpi=90)


if __name__ == "__main__":
    main()
