r"""Reconstruct the uplift that caused the Tohoku tsunami of 2011, from gauges at sea.

The floor rises by :math:`b(x) r(t)`, where :math:`r` goes from 0 to 1 in the time ``--rise``. The
gauges read the change :math:`w` in the water's height above the floor. In linear shallow water

.. math:: w_{tt} = \nabla \cdot (g h \nabla (w + b r)),

with walls at the coast, and waves that leave through the open sea. A multilevel calibration finds
:math:`b`. It is compared with an EnKF that takes as long, and with the exact answer. It uses two
hours of data, so this is a reconstruction and no warning.

The mesh and the records are from github.com/thetisproject/thetis (examples/tohoku_inversion), which
credits PARI, JAMSTEC, NOAA, and Saito and others (2011). The folder has ``mesh.npz``,
``stations.csv`` (name, x_m, y_m) and ``gauges.csv`` (time_s, station, elevation_m).
"""

import argparse
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import pandas as pd
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from ufl import dot, dx, grad

import dolfinx_enkf as da
from support import stand_ins
from support.sea import Sea, exact_posterior, sensitivities

EPICENTRE = np.array([619_670.0, 4_242_429.0])  # m, in UTM zone 54
DT = 20.0  # s
STEPS = 6  # between two readings
UPLIFT = {"std": 3.0, "length": 50e3}  # m


def near_the_source(x: np.ndarray) -> np.ndarray:
    """Return a weight that confines the uplift to some 300 km around the epicentre."""
    return np.exp(-(np.sum((x[:2].T - EPICENTRE) ** 2, axis=1) ** 2) / 300e3**4)


def waves(sea: Sea, rise: float, dt: float) -> tuple[da.Model, list[ufl.Form]]:
    """Return the model, and the matrices' forms for the exact answer."""
    cell = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    ocean = mesh.create_mesh(MPI.COMM_SELF, sea.triangles.astype(np.int64), cell, sea.points)
    V = fem.functionspace(ocean, ("Lagrange", 1))
    w, w_t, w_tt, b, gh, outflow, near = (fem.Function(V) for _ in range(7))
    gh.interpolate(lambda x: 9.81 * sea.depth[sea.nearest(x)])
    outflow.interpolate(lambda x: (np.sqrt(9.81 * sea.depth) * sea.is_open)[sea.nearest(x)])
    near.interpolate(near_the_source)
    t = fem.Constant(ocean, 0.0)
    v = ufl.TestFunction(V)

    def terms(
        w_tt: ufl.Coefficient, w_t: ufl.Coefficient, w: ufl.Coefficient, b: ufl.Coefficient
    ) -> list:
        slopes = (gh * dot(grad(height), grad(v)) * dx(degree=2) for height in (w, near * b))
        return [w_tt * v * dx(degree=2), outflow * w_t * v * ufl.ds, *slopes]

    F = sum(terms(w_tt, w_t, w, ufl.min_value(t / rise, 1) * b))
    unknown = da.Parameter(b, name="b", **UPLIFT)
    model = da.Model(F, w, w_t, u_tt=w_tt, dt=dt, time=t, parameters=[unknown])
    return model, terms(*[ufl.TrialFunction(V)] * 4)


def exact(
    model: da.Model, forms: list, sensors: da.Sensors, data: np.ndarray, rise: float
) -> tuple:
    """Return the exact mean and standard deviation of ``b``, the readings, and their likelihood."""
    V = model.function_space
    size = len(model.u.x.array)
    matrices = tuple(
        fem.assemble_matrix(fem.form(form, jit_comm=MPI.COMM_WORLD)).to_scipy() for form in forms
    )
    ramp = np.minimum(DT * (np.arange(STEPS * len(data)) + 0.5) / rise, 1)
    slopes = sensitivities(matrices, sensors.matrix[:, :size], DT, ramp)[STEPS - 1 :: STEPS]
    u, u_t = fem.Function(V), fem.Function(V)
    prior = da.priors.Matern(da.Model(u_t * ufl.TestFunction(V) * dx, u, u_t, dt=1.0), **UPLIFT)
    seen = np.isfinite(data)
    std = np.broadcast_to(sensors.std, data.shape)[seen]
    mean, removed, likelihood = exact_posterior(prior, slopes[seen], data[seen], std)
    blocks = np.array_split(np.arange(size), 32)
    before = [
        prior.covariance(np.eye(size, len(rows), -rows[0]))[rows].diagonal() for rows in blocks
    ]
    variance = np.concatenate(before) - np.sum(removed**2, axis=1)
    return mean, np.sqrt(variance), slopes @ mean, likelihood


def draw(V: fem.FunctionSpace, maps: dict, gauges: np.ndarray, path: Path) -> None:
    """Draw each mean above its standard deviation, in km from the epicentre."""
    x, y = ((V.tabulate_dof_coordinates()[:, :2] - EPICENTRE) / 1e3).T
    figure = Figure(figsize=(3.4 * len(maps), 7), layout="constrained")
    panels = figure.subplots(2, len(maps), sharex=True, sharey=True)
    styles = {"uplift, m": ("RdBu_r", -8, 8), "standard deviation, m": ("viridis", 0, 3.5)}
    for k, (label, (colours, low, high)) in enumerate(styles.items()):
        for panel, (name, both) in zip(panels[k], maps.items(), strict=True):
            shown = panel.tripcolor(
                x, y, V.dofmap.list, both[k], shading="gouraud", cmap=colours, vmin=low, vmax=high
            )
            panel.plot(*((gauges - EPICENTRE) / 1e3).T, "ko", markerfacecolor="w", markersize=4)
            panel.set(xlim=(-250, 400), ylim=(-400, 450), aspect=1, title=name, facecolor="0.8")
        figure.colorbar(shown, ax=panels[k], label=label)
    figure.supxlabel("km east of the epicentre")
    figure.supylabel("km north")
    figure.savefig(path, dpi=90)


def main(arguments: list[str] | None = None) -> pd.DataFrame:
    """Invert in three ways, draw them, and return their comparison."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", type=Path, help="without it, synthetic data are made")
    parser.add_argument("--members", type=int, nargs=2, default=(40, 440), help="by step length")
    parser.add_argument("--enkf", type=int, default=400, help="members that take as long")
    parser.add_argument("--rise", type=float, default=480.0, help="time of the uplift, in s")
    parser.add_argument("--hold-out", nargs="+", help="gauges (every fourth)")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("results/tsunami"))
    parser.add_argument("--overwrite", action="store_true", help="replace earlier pictures")
    args = parser.parse_args(arguments)
    if (args.out / "uplift.png").exists() and not args.overwrite:
        parser.error(f"{args.out} holds results: give --overwrite, or another --out")

    folder = args.folder or stand_ins.tsunami(args.out / "synthetic", EPICENTRE, args.rise)
    stations = da.read_sensors(folder / "stations.csv", coordinates=["x_m", "y_m"])
    record = da.read_observations(folder / "gauges.csv", sensor="station", columns=stations)
    rows = (record.times % (STEPS * DT) == 0) & (record.times > 0)
    record = replace(record, times=record.times[rows], values=record.values[rows])
    split = da.hold_out(record, args.hold_out or record.names[2::4])

    sea = Sea.read(folder / "mesh.npz")
    model, forms = waves(sea, args.rise, DT)
    coarse = da.CoarseMesh(waves(sea, args.rise, 2 * DT)[0])  # a coarser mesh loses the waves
    # The errors are mostly the model's. The source of the records takes a fifth of each peak.
    sensors = da.PointSensors(model, stations, std=0.2 * np.nanmax(np.abs(record.values), axis=0))
    problem = model, sensors, da.priors.Known(model)

    enkf = da.MultilevelEnKF(*problem, members=args.members, surrogate=coarse, seed=args.seed)
    found = {"multilevel": enkf.calibrate(split.training, start=0.0)}
    found["EnKF"] = da.EnKF(*problem, members=args.enkf, seed=args.seed).calibrate(
        split.training, start=0.0
    )

    V = model.function_space
    near = near_the_source(V.tabulate_dof_coordinates().T)
    mean, std, readings, likelihood = exact(model, forms, sensors, split.training.values, args.rise)
    maps = {"exact": (near * mean, near * std)}
    scores = {name: split.score(one) for name, one in found.items()}
    scores["exact"] = replace(scores["EnKF"], mean=readings[:, split.columns])
    maps |= {name: [near * x.x.array for x in one.parameters["b"]] for name, one in found.items()}
    area = fem.assemble_vector(fem.form(ufl.TestFunction(V) * dx, jit_comm=MPI.COMM_WORLD)).array
    spread = np.sqrt(area @ maps["exact"][1] ** 2)
    table = pd.DataFrame(index=list(maps))
    table["seconds"] = pd.Series({name: one.seconds for name, one in found.items()})
    table["peak"] = [m.max() for m, _ in maps.values()]
    table["from exact"] = [
        np.sqrt(area @ (m - near * mean) ** 2) / spread for m, _ in maps.values()
    ]
    table["spread"] = [np.sqrt(area @ s**2) / spread for _, s in maps.values()]
    for name, one in scores.items():
        explained = 1 - np.nanmean((one.mean - one.observed) ** 2, 0) / np.nanvar(one.observed, 0)
        table.loc[name, list(one.names)] = explained

    da.plots.held_out(scores["multilevel"], args.out / "held_out.png", overwrite=True)
    if MPI.COMM_WORLD.rank == 0:
        draw(V, maps, stations.points[:, :2], args.out / "uplift.png")
        print(f"log-likelihood of the assimilated gauges: {likelihood:.1f}")
        print(table.to_string(float_format="{:.2f}".format), scores["multilevel"], sep="\n")
    return table


if __name__ == "__main__":
    main()
