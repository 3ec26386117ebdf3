"""What the plots share."""

import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np
from scipy import special

from dolfinx_enkf import checks
from dolfinx_enkf.names import listing
from dolfinx_enkf.parallel import Array, together
from dolfinx_enkf.storage.files import replacing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

type PathName = str | os.PathLike[str]

MOST_PANELS = 64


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


def draw_field(figure: "Figure", panel: "Axes", axes: list[Array], values: Array) -> None:
    """Draw values on a grid, as a curve or a map."""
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


def mark(panel: "Axes", places: Array) -> None:
    """Mark places on a map, or along the foot of a curve."""
    style: dict[str, Any] = {"markersize": 3, "markerfacecolor": "white", "color": "black"}
    if places.shape[1] == 1:
        places = np.column_stack([places, np.full(len(places), 0.03)])
        style["transform"] = panel.get_xaxis_transform()
    panel.plot(*places.T, "o", scalex=False, scaley=False, **style)


def new_panels(
    count: int, columns: int, width: float, height: float
) -> tuple["Figure", list["Axes"]]:
    """Return a figure and its panels, each of some width and height in inches."""
    from matplotlib.figure import Figure  # slow to import, and most runs draw nothing

    rows = math.ceil(count / checks.whole("columns", columns, 1, MOST_PANELS))
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, number + 1) for number in range(count)]


def publish(
    draw: Callable[[], "Figure"], path: PathName | None, overwrite: bool, comm: MPI.Intracomm
) -> "Figure | None":
    """Draw on the first rank, and write the file whole or not at all."""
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


def chosen_sensors(which: Sequence[int | str] | None, names: list[Any]) -> list[int]:
    """Return the numbers of the sensors to draw."""
    if which is None:
        return [int(n) for n in np.linspace(0, len(names) - 1, min(len(names), 6)).round()]
    which = [which] if isinstance(which, str | int | np.integer) else which
    checks.whole("the number of sensors to draw", len(which), 1, MOST_PANELS)
    if unknown := [one for one in which if isinstance(one, str) and one not in names]:
        raise ValueError(f"no sensor is named {unknown[0]!r}. The run has: {listing(names)}")
    return [
        names.index(one)
        if isinstance(one, str)
        else checks.whole("a sensor", one, 0, len(names) - 1)
        for one in which
    ]
