"""The adaptive reduced-basis multilevel EnKF on the quasi-geostrophic equations.

The vorticity ω and the stream function ψ of a wind-driven ocean basin satisfy

    ω_t - ψ_x - (Ro/Re) Δω + Ro (ψ_y ω_x - ψ_x ω_y) = sin(π (y - 1)) / 2,
    ω + Δψ = 0

in the unit square, with ω = ψ = 0 on its boundary, Ro = 0.001 and Re = 100. The weak form is in
dolfinx_enkf/models/qge.py: linear elements, and implicit midpoint steps of 0.1.

This is a twin experiment. One run of the model, spun up from the stationary flow, plays the truth.
Once in each unit of time, a grid of sensors reads its vorticity:

    d_k = ω(x_ij, t_k) + η_k,    η_k ~ N(0, σ² I).

The filter sees only these readings, and starts from a prior that knows nothing of the flow. With
no flags, the sizes are those of Silva, Pagliantini and Veroy (arXiv:2404.09907):

    mpirun -n 32 python demos/qge_arb_ml.py
"""

import resource
import sys
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

import dolfinx_enkf as da
from dolfinx_enkf.models import qge
from support.options import Options, read_flags
from support.readings import BasisAsRead
from support.truth import Truth

world = MPI.COMM_WORLD


def make_problem(options: Options, ranks_per_member: int = 1) -> tuple[da.Model, da.Sensors]:
    """Return the model and its sensors. Each group of ranks has its own copy of the mesh."""
    choices = options.choices
    domain = qge.graded_square(da.split(world, ranks_per_member), options.cells, choices.grading)
    model = qge.model(domain, forcing=choices.forcing, h1=choices.h1)
    line = np.arange(1, options.sensors + 1) / (options.sensors + 1)
    points = [(x, y) for x in line for y in line]
    return model, da.PointSensors(model, points, std=options.noise, field=model.u[0])


def make_filter(options: Options, model: da.Model, sensors: da.Sensors, truth: Truth) -> da.Filter:
    """Return the filter. It may learn from the flow long after the experiment, as in the paper."""
    if options.learns_from_late_flow:
        truth.prepare(options.late_times)
    if options.prior == "invariant":
        prior = da.priors.Samples(model, truth.states(options.late_times))
    else:
        prior = da.priors.InverseLaplacian(model)

    memory = options.surrogate == "adaptive"
    if options.surrogate == "full":
        surrogate = da.FullOrder()
    elif options.surrogate == "fixed":
        tolerance = np.divide(options.tolerance, len(options.late_times) if options.summed else 1)
        surrogate = da.FixedBasis(model, truth.states(options.late_times), list(tolerance))
    else:
        basis = da.AdaptiveBasis if options.reading == "ours" else BasisAsRead
        surrogate = basis(
            options.tolerance, memory=memory, summed=options.summed, whole_space=options.whole_space
        )

    kind = {"ml": da.MultilevelEnKF, "mf": da.MultifidelityEnKF, "enkf": da.EnKF}[options.filter]
    members = options.principal if kind is da.EnKF else (options.principal, *options.ancillary)
    return kind(
        model,
        sensors,
        prior,
        members=members,
        surrogate=surrogate,
        published=options.as_published,
        seed=options.seed,
        comm=truth.world,
    )


def readings(
    options: Options, sensors: da.Sensors, truth: Truth
) -> Iterator[tuple[float, np.ndarray]]:
    """Yield each time with the noisy readings of the truth."""
    rng = np.random.default_rng(options.seed)
    for time, state in zip(options.times, truth.states(options.times), strict=True):
        yield time, sensors.measure(state, rng)


def main() -> None:
    """Spin up the truth, assimilate its readings, and report."""
    options, flags = read_flags(__doc__)
    if world.rank == 0:
        print(options.describe(), flush=True)
    model, sensors = make_problem(options, flags.ranks_per_member)
    truth = Truth(model, forcing=options.choices.forcing)
    truth.prepare(options.times[:1])
    enkf = make_filter(options, model, sensors, truth)

    # This is enkf.assimilate(...), with a progress bar, history.csv, fields and checkpoints.
    run = da.record(
        enkf,
        readings(options, sensors, truth),
        flags.out,
        truth=truth,
        total=options.windows,
        fields_every=50,
        resume=flags.resume,
        overwrite=flags.overwrite,
        settings=options.settings(),
    )
    last = None
    for estimate in run:
        last = estimate

    if last is not None:  # a resumed run may have had nothing left to do
        draw(truth(last.time), last.mean, sensors, flags.out)
    summarise(flags.out)


def draw(truth: fem.Function, mean: fem.Function, sensors: da.Sensors, out: Path) -> None:
    """Draw the true vorticity, its estimate, their difference and the history."""
    grid, true = da.plots.sample(truth.sub(0))
    _, estimated = da.plots.sample(mean.sub(0))
    history = da.read_history(out)
    if world.rank > 0:
        return
    figure = Figure(figsize=(11, 6), layout="constrained")
    axes = figure.subplot_mosaic("TTEEDD;HHHBBB", height_ratios=(1.1, 1))
    error = estimated - true
    for panel, title, values, scale in (
        (axes["T"], f"Truth and sensors, t = {float(history.time[-1]):g}", true, true),
        (axes["E"], "Estimate", estimated, true),
        (axes["D"], "Estimate less truth", error, error),
    ):
        limit = np.nanpercentile(np.abs(scale), 99)  # or the boundary layer would hide the rest
        image = panel.pcolormesh(*grid, values, cmap="RdBu_r", vmin=-limit, vmax=limit)
        panel.set(title=title, aspect="equal")
        figure.colorbar(image, extend="both")
    axes["T"].plot(*sensors.positions[:, :2].T, "k.", markersize=1.5)
    axes["H"].semilogy(history.window, history.error, label="error")
    axes["H"].semilogy(history.window, history.spread, label="spread")
    axes["H"].set(xlabel="window", ylabel="relative to the truth")
    axes["H"].legend()
    axes["B"].plot(history.window, history.basis_size)
    axes["B"].set(xlabel="window", ylabel="basis size", ylim=(0, None))
    for name in "HB":
        axes[name].xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.savefig(out / "summary.png", dpi=100)


def summarise(out: Path) -> None:
    """Print the outcome, from the history on disk."""
    unit = 1 if sys.platform == "darwin" else 1024
    memory = world.allgather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9)
    history = da.read_history(out)
    if world.rank == 0:
        error = history.error.values
        spread = history.spread.values
        seconds = history.seconds.values
        print(f"{len(error)} windows in {seconds.sum():.1f} s on {world.size} rank(s)")
        print(f"  relative error   {error[-1]:.2e} (at first {error[0]:.2e})")
        print(f"  relative spread  {spread[-1]:.2e}")
        print(f"  basis size       {int(history.basis_size[-1])}")
        print(f"  latest windows   {seconds[-10:].mean():.3f} s each")
        print(f"  peak memory      {max(memory):.2f} GB on a rank, {sum(memory):.2f} GB on all")
        print(f"  results          {out / 'history.csv'}, {out / 'summary.png'}")


if __name__ == "__main__":
    main()
