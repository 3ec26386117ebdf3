r"""Estimate the temperature of the soil at all depths from thermometers at a few.

The temperature T(z, t), at depth z in metres and time t in days, obeys the heat equation

    ∂T/∂t = ∂/∂z (κ ∂T/∂z),    -κ ∂T/∂z = q at the surface,    ∂T/∂z = 0 at 8 m.

The diffusivity κ passes from a topsoil's value to a subsoil's. Neither they nor the surface flux q
are known, so all three are estimated with T. The thermometers that are not assimilated show how
good the estimate and its uncertainty are.
docs/demos.md has the commands for two public records, and the results.
"""

import argparse
import sys
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pandas as pd
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import dolfinx_enkf as da
from dolfinx_enkf.io.observations import Observations

BOTTOM = 8.0  # metres: the yearly wave has fallen to a few per cent there
DEPTHS = [5, 10, 20, 30, 40, 50, 60, 80, 100, 125, 150, 175, 200, 225]
BAND = 1.645  # standard deviations on each side that hold 90%
FIRST_RANK = MPI.COMM_WORLD.rank == 0


def parse_arguments() -> argparse.Namespace:
    """Read the command line."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("file", nargs="?", type=Path, help="readings in °C; without it, a synthetic file is made")
    add("--depths", nargs="+", type=float, default=DEPTHS, help="of the thermometers, in cm")
    add("--columns", nargs="+", help="one for each depth (default: T5cm, T10cm and so on)")
    add("--time", help="the column of dates (default: time_cst, unless --columns is given)")
    add("--assimilate", nargs="+", type=float, default=[5, 20, 225], help="depths, in cm")
    add("--missing", nargs="+", type=float, default=[], help="values that mean not measured")
    add("--since", type=pd.Timestamp, help="leave out the rows before this date")
    add("--rows", type=int, help="use only this many rows")
    add("--sensor-std", type=float, default=0.2, help="K")
    add("--diffusivity", type=float, default=0.043, help="the first guess, in m²/day")
    add("--flux-drift", type=float, default=4.0, help="K m/day after one day")
    add("--top-noise", type=float, default=0.8, help="model error at the surface, K after one day")
    add("--deep-noise", type=float, default=0.025, help="model error at depth, K after one day")
    add("--members", type=int, default=128)
    add("--seed", type=int, default=0)
    add("--blind", action="store_true", help="do not show the held-out depths: use it to tune")
    add("--out", type=Path, default=Path("results/soil_temperature"))
    add("--overwrite", action="store_true", help="replace earlier results")
    args = parser.parse_args()
    if args.columns is None:
        args.columns = [f"T{depth:g}cm" for depth in args.depths]
        args.time = args.time or "time_cst"
    if not len(args.columns) == len(args.depths) == len(set(args.depths)):
        parser.error("--depths must be different, with one of --columns for each")
    if not all(0 <= depth <= 50 * BOTTOM for depth in args.depths):
        parser.error(f"--depths must be between 0 and {50 * BOTTOM:g} cm")
    if not set(args.assimilate) <= set(args.depths):
        parser.error("--assimilate must choose among --depths")
    if args.rows is not None and args.rows < 2:
        parser.error("--rows must be at least 2")
    return args


def write_synthetic(args: argparse.Namespace, diffusivity: float = 0.03) -> Path:
    """Write a season of readings of the exact solution for a yearly, a weekly and a daily wave."""
    days = np.arange(0, 120, 0.125)[:, None]
    z = np.array(args.depths) / 100
    values = 8 + np.random.default_rng(args.seed).normal(0, args.sensor_std, (len(days), len(z)))
    for amplitude, period in [(12, 365.25), (3, 7), (4, 1)]:
        damping = np.sqrt(diffusivity * period / np.pi)
        values += amplitude * np.exp(-z / damping) * np.sin(2 * np.pi * days / period - z / damping)
    dates = pd.Timestamp("2020-04-01") + pd.to_timedelta(days[:, 0], unit="D")
    path = args.out / "synthetic.csv"
    if FIRST_RANK and (args.overwrite or not (args.out / "history.csv").exists()):
        print(f"No file was given, so {path} is synthetic, with diffusivity {diffusivity} m²/day.")
        args.out.mkdir(parents=True, exist_ok=True)
        table = pd.DataFrame(values.round(3), dates.rename(args.time or "time"), args.columns)
        table.to_csv(path)
    MPI.COMM_WORLD.barrier()
    return path


def read(args: argparse.Namespace, used: np.ndarray) -> Observations:
    """Read all depths, from the first row that has a reading to assimilate."""
    path = args.file or write_synthetic(args)
    readings = da.read_observations(
        path, time=args.time, columns=args.columns, missing=args.missing
    )
    wanted = np.isfinite(readings.values[:, used]).any(axis=1)
    if args.since is not None:
        if not isinstance(readings.origin, pd.Timestamp):
            raise ValueError("--since needs a file with dates")
        since = args.since.tz_localize(None) - readings.origin.tz_localize(None)
        wanted &= readings.times >= since / pd.Timedelta(days=1)
    if wanted.sum() < 2:
        raise ValueError(f"{path} has fewer than two rows to assimilate")
    return readings[int(wanted.argmax()) :][: args.rows]


def build_filter(args: argparse.Namespace, depths: np.ndarray, data: Observations) -> da.EnKF:
    """Set up the heat equation and the filter, for thermometers at ``depths`` in metres."""
    column = mesh.create_unit_interval(da.split(MPI.COMM_WORLD), 40)
    z = column.geometry.x[:, 0]
    z[:] = BOTTOM * np.expm1(3.5 * z) / np.expm1(3.5)  # cells grow from 2 cm to 70 cm
    V = fem.functionspace(column, ("Lagrange", 1))
    T = fem.Function(V)
    T_t = fem.Function(V)
    v = ufl.TestFunction(V)
    topsoil, subsoil, q = (
        fem.Constant(column, x) for x in (args.diffusivity, args.diffusivity, 0.0)
    )
    kappa = subsoil + (topsoil - subsoil) * ufl.exp(-ufl.SpatialCoordinate(column)[0] / 0.6)
    top = mesh.locate_entities_boundary(column, 0, lambda x: np.isclose(x[0], 0))
    surface = ufl.ds(subdomain_data=mesh.meshtags(column, 0, top, 1), domain=column)(1)
    F = (T_t * v + kappa * T.dx(0) * v.dx(0)) * ufl.dx - q * v * surface

    unknown = [
        # Topsoils differ by a factor of two, and moisture changes one by a third in a season.
        # Subsoils are more alike, and steadier.
        da.Parameter(topsoil, name="topsoil", std=0.7, positive=True, drift=0.03),
        da.Parameter(subsoil, name="subsoil", std=0.35, positive=True, drift=0.003),
        da.Parameter(q, name="flux", std=1.0, drift=args.flux_drift),
    ]
    model = da.Model(F, T, T_t, dt=0.25, parameters=unknown, names=["temperature"])

    def model_error(x: np.ndarray) -> np.ndarray:
        """Frost, rain and evaporation, which the equation lacks, act mostly near the surface."""
        return args.deep_noise + args.top_noise * np.exp(-x[0] / 0.2)

    return da.EnKF(
        model,
        da.PointSensors(model, depths[:, None], std=args.sensor_std),
        da.priors.Matern(model, mean=float(np.nanmean(data.values[0])), std=6.0, length=2.0),
        members=args.members,
        seed=args.seed,
        model_noise=da.priors.Matern(model, std=model_error, length=0.5),
        analysis=da.SquareRoot(),
        inflation=None,  # the model noise and the parameters' drift keep up the spread
    )


def interpolated(depths: np.ndarray, values: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Return what straight lines between the assimilated readings give at every depth."""
    result = np.full(values.shape, np.nan)
    order = np.argsort(depths)
    for row, readings in zip(result, values, strict=True):
        known = order[(used & np.isfinite(readings))[order]]
        if len(known):
            row[:] = np.interp(depths, depths[known], readings[known])
    return result


def score(depths: np.ndarray, used: np.ndarray, values: np.ndarray, moments: np.ndarray) -> None:
    """Print the errors at the held-out depths, after the first twelfth of the record."""
    skip = len(values) // 12
    values = values[skip:]
    (mean, std) = moments[:, skip:]
    errors = mean - values
    simple = interpolated(depths, values, used) - values
    counted = np.isfinite(simple) & ~used
    rows = {f"{100 * z:g} cm": counted & (depths == z) for z in depths} | {"held out": counted}
    print(f"{'':>9}  RMSE/K  interpolation/K  in 90% band")
    for name, chosen in rows.items():
        if chosen.any():
            ours, theirs = (np.sqrt(np.mean(x[chosen] ** 2)) for x in (errors, simple))
            inside = np.mean(np.abs(errors[chosen]) <= BAND * std[chosen])
            print(f"{name:>9}  {ours:6.3f}  {theirs:15.3f}  {inside:11.1%}")


def draw(readings: Observations, shown: np.ndarray, moments: np.ndarray, path: Path) -> None:
    """Plot some of the held-out thermometers against the estimate."""
    figure = Figure(figsize=(8, 1 + 1.6 * len(shown)), layout="constrained")
    panels = figure.subplots(len(shown), sharex=True, squeeze=False)[:, 0]
    for panel, k in zip(panels, shown, strict=True):
        da.plots.band(panel, readings.times, *moments[:, :, k], label="estimate")
        panel.plot(readings.times, readings.values[:, k], "k", linewidth=0.6, label="held out")
        panel.set_ylabel(f"{readings.names[k]}\n°C", parse_math=False, fontsize="small")
    panels[0].legend(fontsize="small")
    panels[-1].set_xlabel("days")
    figure.savefig(path, dpi=90)


def main(args: argparse.Namespace) -> None:
    """Assimilate the chosen depths, and compare with the others."""
    depths = np.array(args.depths) / 100
    used = np.isin(args.depths, args.assimilate)
    readings = read(args, used)
    data = replace(
        readings, names=tuple(np.array(readings.names)[used]), values=readings.values[:, used]
    )
    enkf = build_filter(args, depths[used], data)
    everywhere = da.PointSensors(enkf.model, depths[:, None], std=args.sensor_std)
    every = max(len(data) // 400, 1)
    run = da.record(
        enkf, data, args.out, fields_every=every, overwrite=args.overwrite, settings=vars(args)
    )
    moments = np.stack([estimate.statistics(everywhere) for estimate in run], axis=1)
    moments[1] = np.hypot(moments[1], args.sensor_std)  # a held-out thermometer has noise too

    da.plots.history(args.out, args.out / "history.png", overwrite=True)
    da.plots.sensors(args.out, args.out / "sensors.png", overwrite=True)
    if not FIRST_RANK:
        return
    history = da.read_history(args.out).isel(time=slice(len(data) // 12, None))
    for layer in ("topsoil", "subsoil"):
        low, middle, high = np.quantile(history[f"mean_{layer}"], [0.05, 0.5, 0.95])
        print(f"{layer} diffusivity: median {middle:.4f} m²/day, mostly {low:.4f} to {high:.4f}")
    print(
        f"assimilated depths: χ² per reading {history['chi2'].mean():.2f}, "
        f"log-likelihood per row {history['log_likelihood'].mean():.3f}"
    )
    if not args.blind and not used.all():
        score(depths, used, readings.values, moments)
        held_out = np.flatnonzero(~used)
        shown = np.unique(held_out[np.linspace(0, len(held_out) - 1, 4).astype(int)])
        draw(readings, shown, moments, args.out / "held_out.png")
    print(f"Results are in {args.out}")


if __name__ == "__main__":
    try:
        main(parse_arguments())
    except (ValueError, OSError) as error:
        sys.exit(f"error: {error}" if FIRST_RANK else 1)
