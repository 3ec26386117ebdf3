"""Pictures of fields, sensors and the history. They need no display.

Call these functions on all ranks. The first rank draws, writes the file if a path is given, and
gets the Matplotlib figure. The others get ``None``.
"""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_enkf import checks
from dolfinx_enkf.io.history import is_positive, read_history
from dolfinx_enkf.io.output.figures import (
    MOST_PANELS,
    PathName,
    band,
    chosen_sensors,
    draw_field,
    mark,
    new_panels,
    publish,
)
from dolfinx_enkf.io.output.inference import held_out, parameters
from dolfinx_enkf.io.output.raster import AXES, sample, shown_axes
from dolfinx_enkf.observations.sensors import Sensors

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from xarray import Dataset

__all__ = ["band", "fields", "held_out", "history", "parameters", "sample", "sensors"]


def fields(
    functions: Mapping[str, fem.Function] | fem.Function,
    path: PathName | None = None,
    *,
    columns: int | None = None,
    plane: tuple[str, float] | None = None,
    sensors: Sensors | None = None,
    overwrite: bool = False,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> "Figure | None":
    """Draw a panel for each function: a curve in 1D, a map in 2D and a slice in 3D.

    Args:
        functions: A function, or functions by title. Vectors are drawn as their magnitude.
        path: The picture's file. Its ending chooses the format.
        columns: Panels side by side. By default up to three.
        plane: In 3D, the slice, such as ``("y", 0.5)``. By default the middle in ``z``.
        sensors: Their positions are marked. In 3D they are projected on the slice.
        overwrite: Replace the file if it exists.
        comm: The ranks that make the call.
    """
    if not isinstance(functions, Mapping):
        functions = {getattr(functions, "name", ""): functions}
    if sensors is not None and not isinstance(sensors, Sensors):
        raise ValueError(f"sensors must be the filter's sensors, got {sensors!r}")
    checks.whole("the number of fields", len(functions), 1, MOST_PANELS)
    samples = [sample(function, plane=plane) for function in functions.values()]

    def draw() -> "Figure":
        sides = [np.ptp(axis) for axis in samples[0][0]]
        aspect = float(np.clip(sides[1] / sides[0], 0.2, 1.6)) if len(sides) == 2 else 0.7
        across = min(len(samples), 3 if aspect > 0.4 else 1) if columns is None else columns
        width = 4.2 if aspect > 0.4 else 8.0
        figure, panels = new_panels(len(samples), across, width, 0.72 * width * aspect + 0.8)
        for panel, (title, function), grid in zip(panels, functions.items(), samples, strict=True):
            shown = shown_axes(function.function_space.mesh.geometry.dim, plane)
            draw_field(figure, panel, *grid)
            if sensors is not None:
                mark(panel, sensors.positions[:, shown])
            panel.set(**dict(zip(("xlabel", "ylabel"), (AXES[a] for a in shown), strict=False)))
            panel.set_title(str(title), parse_math=False)
        return figure

    return publish(draw, path, overwrite, comm)


def sensors(
    results: "PathName | Dataset",
    path: PathName | None = None,
    *,
    which: Sequence[int | str] | None = None,
    level: float = 0.9,
    overwrite: bool = False,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> "Figure | None":
    """Draw readings against the forecasts that were made before they were seen.

    Args:
        results: The folder of :func:`record`, or the dataset of :func:`read_history`.
        path: The picture's file. Its ending chooses the format.
        which: The sensors, by number or name. By default up to six, evenly chosen.
        level: The share of readings that the band should hold. It includes the sensor's noise.
        overwrite: Replace the file if it exists.
        comm: The ranks that make the call.
    """

    def draw() -> "Figure":
        data = _dataset(results)
        chosen = chosen_sensors(which, data["sensor"].values.tolist())
        figure, panels = new_panels(len(chosen), 1 + (len(chosen) > 3), 5.5, 2.2)
        for panel, number in zip(panels, chosen, strict=True):
            one = data.isel(sensor=number)
            times = one["time"].values
            observed = one["observed"].values
            out = one["outlier"] > 0
            std = np.hypot(one["predicted_std"].values, one["sensor_std"].values)
            band(panel, times, one["predicted"].values, std, level=level, label="forecast")
            panel.plot(times[~out], observed[~out], "k.", markersize=3, label="reading")
            if out.any():
                panel.plot(times[out], observed[out], "x", color="C3", label="rejected")
            panel.set_title(f"sensor {one['sensor'].item()}", parse_math=False)
            panel.set_xlabel("time")
        panels[0].legend(fontsize="small")
        return figure

    return publish(draw, path, overwrite, comm)


def history(
    results: "PathName | Dataset",
    path: PathName | None = None,
    *,
    overwrite: bool = False,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> "Figure | None":
    """Draw error and spread, innovations, basis size, wall time and unknown constants.

    Args:
        results: The folder of :func:`record`, or the dataset of :func:`read_history`.
        path: The picture's file. Its ending chooses the format.
        overwrite: Replace the file if it exists.
        comm: The ranks that make the call.
    """

    def draw() -> "Figure":
        data = _dataset(results)
        names = [str(name) for name in data.data_vars]
        constants = [name.removeprefix("mean_") for name in names if name.startswith("mean_")]
        drawers = [_draw_errors, _draw_innovations, _draw_seconds]
        if data["basis_size"].any():
            drawers.insert(2, _draw_basis_size)
        figure, panels = new_panels(len(drawers) + len(constants[:MOST_PANELS]), 2, 4.8, 2.8)
        for panel, drawer in zip(panels, drawers, strict=False):
            drawer(panel, data)
        for panel, name in zip(panels[len(drawers) :], constants, strict=False):
            mean = data[f"mean_{name}"].values
            std = data[f"std_{name}"].values
            band(panel, data["time"].values, mean, std, positive=is_positive(data, name))
            panel.set_title(f"{name}, with its 90% band", parse_math=False)
        for panel in panels:
            panel.set_xlabel("time")
        return figure

    return publish(draw, path, overwrite, comm)


def _draw_errors(panel: "Axes", data: "Dataset") -> None:
    for name in ("error", "spread", "surrogate_error"):
        if (data[name] > 0).any():
            panel.semilogy(
                data["time"], data[name].where(data[name] > 0), label=name.replace("_", " ")
            )
    relative = data["truth_norm"].notnull().any()
    panel.set_title("L2 norm, relative to the truth" if relative else "L2 norm")
    if panel.lines:
        panel.legend(fontsize="small")


def _draw_innovations(panel: "Axes", data: "Dataset") -> None:
    panel.axhline(1, color="0.5", linewidth=1)
    panel.semilogy(data["time"], data["chi2"].where(data["chi2"] > 0), ".", markersize=3)
    panel.set_title("innovations: χ² per reading")


def _draw_basis_size(panel: "Axes", data: "Dataset") -> None:
    panel.plot(data["time"], data["basis_size"])
    panel.set(title="basis size", ylim=(0, None))


def _draw_seconds(panel: "Axes", data: "Dataset") -> None:
    stages = [str(n) for n in data.data_vars if str(n).startswith("seconds_") and data[n].any()]
    labels = [name.removeprefix("seconds_").replace("_", " ") for name in stages]
    if stages:
        panel.stackplot(data["time"], *(data[name] for name in stages), labels=labels)
    panel.plot(data["time"], data["seconds"], "k", linewidth=0.5, label="all")
    panel.set_title("seconds per window")
    panel.legend(fontsize="x-small", ncols=2)


def _dataset(results: "PathName | Dataset") -> "Dataset":
    return read_history(results) if isinstance(results, str | os.PathLike) else results
