"""Synthetic files, laid out as the real measurements are, for demos that are given no folder."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import pandas as pd
from scipy import spatial, special


def pumping_test(folder: Path, rate: float, stop: float) -> Path:
    """Write Theis's drawdown at 48 wells, each read at its own times with 1 cm of noise."""
    if MPI.COMM_WORLD.rank == 0:
        print(f"No folder was given, so {folder} is synthetic: T = 0.015 m²/s and Sy = 0.2.")
        rng = np.random.default_rng(0)
        r, angle = (x.ravel() for x in np.meshgrid(np.geomspace(20, 350, 8), np.arange(6) + 0.3))
        wells = pd.DataFrame({"well": np.arange(1, 49), "distance_m": r})
        wells = wells.assign(x_m=r * np.cos(angle), y_m=r * np.sin(angle))
        wells["held_out"] = 1 * (wells["well"] % 3 == 0)
        times = 60 * np.sort(rng.integers(1, 4500, (48, 60)), axis=1)
        scale = r[:, None] ** 2 * 0.2 / (4 * 0.015)
        on, off = (special.exp1(scale / np.maximum(times - since, 1e-9)) for since in (0, stop))
        drawdown = rate / (4 * np.pi * 0.015) * (on - off) + rng.normal(0, 0.01, times.shape)
        rows = {"time_s": times.ravel(), "well": wells["well"].repeat(60).to_numpy()}
        table = pd.DataFrame(rows | {"drawdown_m": drawdown.ravel()})
        folder.mkdir(parents=True, exist_ok=True)
        wells.to_csv(folder / "wells.csv", index=False)
        table.drop_duplicates(["time_s", "well"]).to_csv(folder / "drawdown.csv", index=False)
    MPI.COMM_WORLD.barrier()
    return folder


def tsunami(folder: Path, epicentre: np.ndarray, rise: float) -> Path:
    """Write a square sea of even depth, and the exact waves from a Gaussian uplift of 5 m."""
    if MPI.COMM_WORLD.rank == 0:
        print(f"No folder was given, so {folder} is synthetic, with an uplift of 5 m.")
        side = np.linspace(-500e3, 500e3, 41)
        points = epicentre + np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)
        sea = spatial.Delaunay(points)
        edges = sea.convex_hull
        angles = 2.4 * np.arange(8)
        radii = np.linspace(120e3, 400e3, 8)
        x, y = epicentre[:, None] + radii * [np.cos(angles), np.sin(angles)]
        names = [f"G{k}" for k in range(8)]
        times = np.arange(0, 2401, 20)
        k = np.linspace(1e-9, 1e-4, 2001)[
            :, None, None
        ]  # a Hankel transform, with a width of 70 km
        spectrum = 5 * 70e3**2 * np.exp(-((70e3 * k) ** 2) / 2) * k * special.j0(k * radii[:, None])
        omega = k * np.sqrt(9.81 * 4000)
        since = np.sin(omega * times) - np.sin(omega * np.maximum(times - rise, 0))
        change = since / (omega * rise) - np.minimum(times / rise, 1)
        levels = np.trapezoid(spectrum * change, k, axis=0)
        rows = {"time_s": np.tile(times, 8), "station": np.repeat(names, len(times))}
        folder.mkdir(parents=True, exist_ok=True)
        pd.DataFrame(rows | {"elevation_m": levels.ravel()}).to_csv(
            folder / "gauges.csv", index=False
        )
        pd.DataFrame({"name": names, "x_m": x, "y_m": y}).to_csv(
            folder / "stations.csv", index=False
        )
        np.savez(
            folder / "mesh.npz",
            points=points,
            triangles=sea.simplices,
            boundary_edges=edges,
            boundary_tags=np.full(len(edges), 100),
            depth=np.full(len(points), 4000.0),
        )
    MPI.COMM_WORLD.barrier()
    return folder
