r"""Estimate the temperature of the soil at all depths from thermometers at a few.

The temperature T(z, t), at depth z in metres and time t in days, obeys the heat equation

    ∂T/∂t = ∂/∂z (κ ∂T/∂z),    -κ ∂T/∂z = q at the surface,    ∂T/∂z = 0 at 8 m.

The diffusivity κ passes from a topsoil's value to a subsoil's. Neither they nor the surface flux q
are known, so all three are estimated with T. So is the model's error, from the assimilated depths.
The other thermometers show how good the estimate and its uncertainty are.
docs/demos.md has the commands for two public records, and the results.
"""

import argparse
import sys
from collections import deque
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pandas as pd
import ufl
from dolfinx import fem, mesh

import dolfinx_enkf as da
from dolfinx_enkf.io.observations import Observations

BOTTOM = 8.0  # metres: the yearly wave has fallen to a few per cent there
DEPTHS = [5, 10, 20, 30, 40, 50, 60, 80, 100, 125, 150, 175, 200, 225]
# An innovation shows neither a thermometer's offset nor what a diffusivity does over months.
KNOWN = ("sensors", "drift of topsoil", "drift of subsoil")
LEVELS = {
    "model noise 0": "top_noise",
    "model noise 1": "deep_noise",
    "drift of flux": "flux_drift",
}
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
    add("--sensor-std", type=float, default=0.2, help="the stated accuracy, in K")
    add("--diffusivity", type=float, default=0.043, help="the first guess, in m²/day")
    add("--flux-drift", type=float, default=1.0, help="K m/day after one day")
    add("--top-noise", type=float, default=1.0, help="model error at the surface, K after one day")
    add("--deep-noise", type=float, default=0.1, help="model error at depth, K after one day")
    add("--keep-noise", action="store_true", help="take those levels as they are, with no fit")
    add("--members", type=int, default=128)
    add("--seed", type=int, default=0)
    add("--blind", action="store_true", help="do not show the held-out depths")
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


def build_filter(
    args: argparse.Namespace, depths: np.ndarray, data: Observations, members: int
) -> da.EnKF:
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

    # Frost, rain and evaporation, which the equation lacks, act mostly near the surface.
    at_the_top = da.priors.Matern(model, std=lambda x: np.exp(-x[0] / 0.2), length=0.5)
    at_depth = da.priors.Matern(model, std=1.0, length=0.5)
    return da.EnKF(
        model,
        da.PointSensors(model, depths[:, None], std=args.sensor_std),
        da.priors.Matern(model, mean=float(np.nanmean(data.values[0])), std=6.0, length=2.0),
        members=members,
        seed=args.seed,
        model_noise=args.top_noise * at_the_top + args.deep_noise * at_depth,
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


def main(args: argparse.Namespace) -> None:
    """Assimilate the chosen depths, and compare with the others."""
    depths = np.array(args.depths) / 100
    used = np.isin(args.depths, args.assimilate)
    readings = read(args, used)
    split = None if used.all() else da.hold_out(readings, np.array(readings.names)[~used].tolist())
    data = split.training if split else readings
    if (args.out / "history.csv").exists() and not args.overwrite:
        raise FileExistsError(f"{args.out} holds results: give --overwrite, or another --out")

    factors = {}
    if not args.keep_noise:  # a few members are enough to find the levels
        pilot = build_filter(args, depths, data, min(args.members, 48))
        factors = pilot.fit_noise(data, keep=KNOWN).noise_factors
    for name, flag in LEVELS.items():
        setattr(args, flag, getattr(args, flag) * factors.get(name, 1.0))
    enkf = build_filter(args, depths, data, args.members)
    every = max(len(data) // 400, 1)
    run = da.record(
        enkf, data, args.out, fields_every=every, overwrite=args.overwrite, settings=vars(args)
    )
    scores = split.score(run) if split and not args.blind else deque(run, maxlen=0)

    if scores:
        da.plots.held_out(scores, args.out / "held_out.png", overwrite=True)
    da.plots.history(args.out, args.out / "history.png", overwrite=True)
    shown = np.flatnonzero(used)[:6].tolist()
    da.plots.sensors(args.out, args.out / "sensors.png", which=shown, overwrite=True)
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
    print(
        "noise levels:",
        *(f"--{f.replace('_', '-')} {getattr(args, f):.3g}" for f in LEVELS.values()),
    )
    if scores:  # after the first twelfth of the record
        since = data.times[len(data) // 12]
        simple = interpolated(depths, readings.values, used)[:, ~used]
        table = scores.table(since=since)
        table["interpolation"] = replace(scores, mean=simple).table(since=since)["error"]
        print(table.to_string(float_format="{:.3f}".format))
    print(f"Results are in {args.out}")


if __name__ == "__main__":
    try:
        main(parse_arguments())
    except (ValueError, OSError) as error:
        sys.exit(f"error: {error}" if FIRST_RANK else 1)
