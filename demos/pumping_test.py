r"""Calibrate an aquifer on the Grand Island pumping test of 1931, and forecast its recovery.

A well pumps :math:`Q` for two days. The drawdown :math:`s` in the aquifer runs ahead of that of the
water table, :math:`w`, which drains with a delay (Boulton's model):

.. math:: S s_t + S_y w_t = \nabla \cdot (T \nabla s) + Q \delta, \qquad \tau w_t = s - w.

The transmissivity :math:`T` and the specific yield :math:`S_y` are each a constant times a field.
They, :math:`S` and :math:`\tau` are calibrated on two thirds of the wells, during the pumping.

The measurements are L. K. Wenzel's (USGS Water-Supply Paper 887, 1942), transcribed by K. L.
Kuhlman in github.com/klkuhlm/unconfined. The folder has ``wells.csv`` (well, distance_m, x_m, y_m,
held_out) and ``drawdown.csv`` (time_s, well, drawdown_m).
"""

import argparse
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pandas as pd
import ufl
from dolfinx import fem, mesh
from ufl import dot, grad

import dolfinx_enkf as da
from dolfinx_enkf.io.observations import Observations
from dolfinx_enkf.io.validation import Scores
from support import stand_ins

RATE = 0.0340686  # m³/s
STOP = 172_740.0  # s
NEAREST = 15.0  # m: closer to the well, the flow is not horizontal
# Steps that lengthen after the pump starts, and again after it stops.
PUMPING = STOP * np.linspace(0, 1, 25)[1:] ** 2
RECOVERY = STOP + PUMPING[:19]


def aquifer(cells: int) -> da.Model:
    """Return the model, on a square of 2.4 km whose cells shrink towards the well."""
    square = mesh.create_rectangle(
        da.split(MPI.COMM_WORLD), [(-1, -1), (1, 1)], (cells, cells), mesh.CellType.quadrilateral
    )
    square.geometry.x[:] = 1200 * np.sinh(4.5 * square.geometry.x) / np.sinh(4.5)
    V = fem.functionspace(square, ("Lagrange", 1))
    s, w, s_t, w_t, T_local, Sy_local = (fem.Function(V) for _ in range(6))
    v, q = ufl.TestFunction(V), ufl.TestFunction(V)
    T, Sy, S, delay, t = (fem.Constant(square, x) for x in (0.01, 0.15, 0.01, 3000.0, 0.0))
    T_local.x.array[:] = Sy_local.x.array[:] = 1.0
    dx = ufl.dx(degree=3)
    x = ufl.SpatialCoordinate(square)
    well = ufl.exp(-dot(x, x) / 5.0**2)
    pump = (
        ufl.conditional(t < STOP, RATE, 0.0)
        * well
        / fem.assemble_scalar(fem.form(well * dx, jit_comm=MPI.COMM_WORLD))
    )
    flow = (S * s_t + Sy * Sy_local * w_t) * v + T * T_local * dot(grad(s), grad(v))
    F = [(flow - pump * v) * dx, (delay * w_t - s + w) * q * dx]
    unknown = [
        da.Parameter(T, name="T", std=1.0, positive=True),
        da.Parameter(Sy, name="Sy", std=0.5, positive=True),
        da.Parameter(S, name="S", std=1.0, positive=True),
        da.Parameter(delay, name="delay", std=1.0, positive=True),
        da.Parameter(T_local, name="T factor", std=0.4, length=80.0, positive=True),
        da.Parameter(Sy_local, name="Sy factor", std=0.3, length=80.0, positive=True),
    ]
    return da.Model(F, [s, w], [s_t, w_t], dt=15e3, theta=0.55, time=t, parameters=unknown)


def at_times(record: Observations, times: np.ndarray) -> Observations:
    """Interpolate each well's record to the model's times, where it has a reading near them."""
    values = np.full((len(times), len(record.names)), np.nan)
    for column, readings in zip(values.T, record.values.T, strict=True):
        own = np.isfinite(readings) & (record.times <= STOP)
        near = (np.abs(record.times[own] - times[:, None]) < 0.1 * times[:, None]).any(axis=1)
        column[near] = np.interp(times[near], record.times[own], readings[own])
    return replace(record, times=times, values=values)


def at_readings(scores: Scores, record: Observations) -> Scores:
    """Interpolate estimates to the times at which the wells were really read."""
    rows = (record.times > 0) & (record.times <= scores.times[-1])
    columns = [record.names.index(name) for name in scores.names]
    times = record.times[rows]
    mean, std = (
        np.transpose([np.interp(times, scores.times, well) for well in moments.T])
        for moments in (scores.mean, scores.std)
    )
    return Scores(scores.names, times, record.values[rows][:, columns], mean, std)


def main(arguments: list[str] | None = None) -> tuple[da.Calibration, pd.DataFrame]:
    """Calibrate, forecast, draw, and return the calibration with its scores."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", type=Path, help="without it, synthetic data are made")
    parser.add_argument("--cells", type=int, nargs=2, default=(40, 24), help="fine, coarse")
    parser.add_argument("--members", type=int, nargs=2, default=(16, 240), help="fine, coarse")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--blind", action="store_true", help="do not show the held-out wells")
    parser.add_argument("--out", type=Path, default=Path("results/pumping_test"))
    parser.add_argument("--overwrite", action="store_true", help="replace earlier pictures")
    args = parser.parse_args(arguments)
    if (args.out / "parameters.png").exists() and not args.overwrite:
        parser.error(f"{args.out} holds results: give --overwrite, or another --out")

    folder = args.folder or stand_ins.pumping_test(args.out / "synthetic", RATE, STOP)
    wells = pd.read_csv(folder / "wells.csv").query(f"distance_m > {NEAREST}")
    names = wells["well"].astype(str).tolist()
    record = da.read_observations(
        folder / "drawdown.csv", sensor="well", columns=names, duplicates="mean"
    )
    held_out = [names[k] for k in np.flatnonzero(wells["held_out"])]
    data = da.hold_out(at_times(record, PUMPING), held_out).training

    model, coarse = map(aquifer, args.cells)
    s, w = model.u
    # The wells end just below the water table. The model errs most where the drawdown is large.
    errors = 0.01 * (1 + 50 / wells["distance_m"].to_numpy())
    sensors = da.PointSensors(model, wells[["x_m", "y_m"]], field=0.85 * w + 0.15 * s, std=errors)
    enkf = da.MultilevelEnKF(
        model,
        sensors,
        da.priors.Known(model),
        members=args.members,
        surrogate=da.CoarseMesh(coarse),
        localisation=da.AdaptiveLocalisation(),
        seed=args.seed,
    )
    found = enkf.calibrate(data, start=0.0, fit_noise=True)

    times = np.concatenate([[0.0], PUMPING, RECOVERY])
    blank = replace(record, times=times, values=np.full((len(times), len(names)), np.nan))
    run = enkf.with_noise_times(found.noise_factor).forecast(found, times)
    scores = at_readings(da.hold_out(blank, held_out).score(run), record)
    during = replace(
        scores, observed=np.where(scores.times[:, None] > STOP, np.nan, scores.observed)
    )
    tables = {"pumping": during.table(), "recovery": scores.table(since=STOP + 1)}
    table = pd.DataFrame({name: one.loc["all"] for name, one in tables.items()}).T

    da.plots.parameters(found, args.out / "parameters.png", overwrite=True)
    if not args.blind:
        da.plots.held_out(scores, args.out / "held_out.png", overwrite=True)
    T, Sy, _, _, T_local, Sy_local = (one.coefficient for one in model.parameters)
    x = ufl.SpatialCoordinate(T_local.function_space.mesh)
    share = ufl.conditional(dot(x, x) < 300.0**2, 1 / (np.pi * 300.0**2), 0.0)
    moments = {
        "T, within 300 m": found.statistics(share * T * T_local * ufl.dx(degree=3)),
        "Sy, within 300 m": found.statistics(share * Sy * Sy_local * ufl.dx(degree=3)),
        **{name: found.parameters[name] for name in ("S", "delay")},
    }
    if MPI.COMM_WORLD.rank == 0:
        for name, (mean, std) in moments.items():
            print(f"{name}: {mean:.3g} ± {std:.2g}")
        print(f"noise factor {found.noise_factor:.2f}, {found.runs} runs, {found.seconds:.0f} s")
        print("" if args.blind else table.to_string(float_format="{:.4g}".format))
    return found, table


if __name__ == "__main__":
    main()
