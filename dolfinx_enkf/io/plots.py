"""Pictures of fields, sensors and the history. They need no display.

Call these functions on all ranks. The first rank draws, writes the file if a path is given, and
gets the Matplotlib figure. The others get ``None``.
"""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from scipy import special

from dolfinx_enkf import checks
from dolfinx_enkf.io.history import is_positive, read_history
from dolfinx_enkf.io.output.raster import AXES, sample, shown_axes
from dolfinx_enkf.names import listing
from dolfinx_enkf.observations.sensors import Sensors
from dolfinx_enkf.parallel import Array, together
from dolfinx_enkf.storage.files import replacing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from xarray import Dataset

__all__ = ["band", "fields", "history", "sample", "sensors"]

type PathName = str | os.PathLike[str]

_MOST_PANELS = 64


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
    checks.whole("the number of fields", len(functions), 1, _MOST_PANELS)
    samples = [sample(function, plane=plane) for function in functions.values()]

    def draw() -> "Figure":
        sides = [np.ptp(axis) for axis in samples[0][0]]
        aspect = float(np.clip(sides[1] / sides[0], 0.2, 1.6)) if len(sides) == 2 else 0.7
        across = min(len(samples), 3 if aspect > 0.4 else 1) if columns is None else columns
        width = 4.2 if aspect > 0.4 else 8.0
        figure, panels = _panels(len(samples), across, width, 0.72 * width * aspect + 0.8)
        for panel, (title, function), grid in zip(panels, functions.items(), samples, strict=True):
            shown = shown_axes(function.function_space.mesh.geometry.dim, plane)
            _draw_field(figure, panel, *grid)
            if sensors is not None:
                _mark(panel, sensors.positions[:, shown])
            panel.set(**dict(zip(("xlabel", "ylabel"), (AXES[a] for a in shown), strict=False)))
            panel.set_title(str(title), parse_math=False)
        return figure

    return _publish(draw, path, overwrite, comm)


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
        chosen = _sensor_numbers(which, data["sensor"].values.tolist())
        figure, panels = _panels(len(chosen), 1 + (len(chosen) > 3), 5.5, 2.2)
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

    return _publish(draw, path, overwrite, comm)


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
        figure, panels = _panels(len(drawers) + len(constants[:_MOST_PANELS]), 2, 4.8, 2.8)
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

    return _publish(draw, path, overwrite, comm)


def band(
    panel: "Axes",
    x: Array,
    mean: Array,
    std: Array,
    *,
    level: float = 0.9,
    label: str = "mean",
    positive: bool = False,
) -> None:
    """Draw a mean in Matplotlib axes, with the band that holds a share ``level`` of a Gaussian.

    With ``positive``, it is the band of a log-normal distribution with that mean and deviation.
    """
    reach = special.ndtri(0.5 + checks.within("level", level, 0.0, 0.999999) / 2)
    middle = np.asarray(mean)
    width = np.asarray(std)
    if positive:
        variance = np.log1p((width / middle) ** 2)
        middle = np.log(middle) - variance / 2
        width = np.sqrt(variance)
    edges = [middle - reach * width, middle + reach * width]
    (line,) = panel.plot(x, mean, linewidth=1, label=label)
    style: dict[str, Any] = {"color": line.get_color(), "alpha": 0.25, "linewidth": 0}
    panel.fill_between(
        x, *(np.exp(edges) if positive else edges), label=f"{level:.0%} band", **style
    )


def _draw_field(figure: "Figure", panel: "Axes", axes: list[Array], values: Array) -> None:
    if len(axes) == 1:
        panel.plot(axes[0], values)
        return
    finite = values[np.isfinite(values)]
    low = finite.min(initial=0)
    high = finite.max(initial=0)
    style: dict[str, Any] = {"cmap": "viridis"}
    if min(-low, high) > 0.1 * max(-low, high):  # both signs matter, so zero is white
        style = {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
    figure.colorbar(panel.pcolormesh(*axes, values, rasterized=True, **style), ax=panel)
    if 0.1 < np.ptp(axes[1]) / np.ptp(axes[0]) < 10:
        panel.set_aspect("equal")


def _mark(panel: "Axes", places: Array) -> None:
    """Mark places on a map, or along the foot of a curve."""
    style: dict[str, Any] = {"markersize": 3, "markerfacecolor": "white", "color": "black"}
    if places.shape[1] == 1:
        places = np.column_stack([places, np.full(len(places), 0.03)])
        style["transform"] = panel.get_xaxis_transform()
    panel.plot(*places.T, "o", scalex=False, scaley=False, **style)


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


def _sensor_numbers(which: Sequence[int | str] | None, names: list[Any]) -> list[int]:
    if which is None:
        return [int(n) for n in np.linspace(0, len(names) - 1, min(len(names), 6)).round()]
    which = [which] if isinstance(which, str | int | np.integer) else which
    checks.whole("the number of sensors to draw", len(which), 1, _MOST_PANELS)
    if unknown := [one for one in which if isinstance(one, str) and one not in names]:
        raise ValueError(f"no sensor is named {unknown[0]!r}. The run has: {listing(names)}")
    return [
        names.index(one)
        if isinstance(one, str)
        else checks.whole("a sensor", one, 0, len(names) - 1)
        for one in which
    ]


def _dataset(results: "PathName | Dataset") -> "Dataset":
    return read_history(results) if isinstance(results, str | os.PathLike) else results


def _panels(count: int, columns: int, width: float, height: float) -> tuple["Figure", list["Axes"]]:
    from matplotlib.figure import Figure  # slow to import, and most runs draw nothing

    rows = math.ceil(count / checks.whole("columns", columns, 1, _MOST_PANELS))
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, number + 1) for number in range(count)]


def _publish(
    draw: Callable[[], "Figure"], path: PathName | None, overwrite: bool, comm: MPI.Intracomm
) -> "Figure | None":
    figure = None
    with together(comm):
        if comm.rank == 0:
            if path is not None and Path(path).exists() and not overwrite:
                raise FileExistsError(f"{path} exists: pass overwrite=True to replace it")
            figure = draw()
            if path is not None:
                Path(path).parent.mkdir(parents=True, exist_ok=True)
                with replacing(Path(path)) as partial:
                    figure.savefig(partial, format=Path(path).suffix[1:] or "png", dpi=100)
    return figure
