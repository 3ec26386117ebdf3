"""Pictures of what the data have taught, and of how well that holds."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_enkf import checks
from dolfinx_enkf.filters.estimate import Estimate
from dolfinx_enkf.io.output.figures import (
    MOST_PANELS,
    PathName,
    band,
    chosen_sensors,
    draw_field,
    new_panels,
    publish,
)
from dolfinx_enkf.io.output.raster import sample

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from dolfinx_enkf.io.validation import Scores

_REACH = np.linspace(-3.5, 3.5, 141)  # standard deviations over which a density is drawn


def held_out(
    scores: "Scores",
    path: PathName | None = None,
    *,
    which: Sequence[int | str] | None = None,
    level: float = 0.9,
    overwrite: bool = False,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> "Figure | None":
    """Draw held-out readings against their estimates, with each sensor's error and coverage.

    Args:
        scores: From :meth:`~dolfinx_enkf.io.validation.Split.score`.
        path: The picture's file. Its ending chooses the format.
        which: Among the held-out sensors, by number or name. By default up to six, evenly chosen.
        level: The share of readings that the band should hold.
        overwrite: Replace the file if it exists.
        comm: The ranks that make the call.
    """

    def draw() -> "Figure":
        chosen = chosen_sensors(which, list(scores.names))
        table = scores.table(level)
        figure, panels = new_panels(len(chosen), 1 + (len(chosen) > 3), 5.5, 2.2)
        for panel, k in zip(panels, chosen, strict=True):
            row = table.iloc[k]
            moments = scores.mean[:, k], scores.std[:, k]
            band(panel, scores.times, *moments, level=level, label="estimate")
            size = 3 if row["readings"] < 200 else 0.5
            panel.plot(scores.times, scores.observed[:, k], "k.", markersize=size, label="held out")
            title = (
                f"{scores.names[k]}: error {row['error']:.2g}, {row['coverage']:.0%} in the band"
            )
            panel.set_title(title, parse_math=False, fontsize="medium")
            panel.set_xlabel("time")
        panels[0].legend(fontsize="small")
        return figure

    return publish(draw, path, overwrite, comm)


def parameters(
    estimate: Estimate,
    path: PathName | None = None,
    *,
    overwrite: bool = False,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> "Figure | None":
    """Draw the unknown parameters before the data and after them.

    A constant gets its two densities, scaled to one height. A field gets its new mean, and the
    ratio of its new standard deviation to the prior's; if it is positive, that of its logarithm.

    Args:
        estimate: Any estimate, such as a calibration.
        path: The picture's file. Its ending chooses the format.
        overwrite: Replace the file if it exists.
        comm: The ranks that make the call.
    """
    after = estimate.parameters
    if not after:
        raise ValueError("this estimate's model has no unknown parameters")
    before = estimate.prior_parameters
    assert estimate.sensors.model.on_mesh is not None
    constants = []
    maps: dict[str, Any] = {}
    for parameter in estimate.sensors.model.on_mesh.layout.parameters:
        name = parameter.name
        both = np.array([[_values(x) for x in one[name]] for one in (before, after)])
        if parameter.positive:
            variances = np.log1p((both[:, 1] / both[:, 0]) ** 2)
            both = np.stack([np.log(both[:, 0]) - variances / 2, np.sqrt(variances)], axis=1)
        if parameter.is_field:
            mean, ratio = after[name]
            ratio.x.array[:] = both[1, 1] / both[0, 1]
            maps |= {name: sample(mean), f"{name}: spread over the prior's": sample(ratio)}
            continue
        for k in range(both.shape[2]):
            title = f"{name}[{k}]" if both.shape[2] > 1 else name
            constants.append((title, both[:, :, k], parameter.positive))
    count = checks.whole("the number of panels", len(constants) + len(maps), 1, MOST_PANELS)

    def draw() -> "Figure":
        figure, panels = new_panels(count, min(count, 3), 4.2, 3.0)
        for panel, constant in zip(panels, constants, strict=False):
            _draw_densities(panel, *constant)
        for panel, (title, grid) in zip(panels[len(constants) :], maps.items(), strict=True):
            draw_field(figure, panel, *grid)
            panel.set_title(title, parse_math=False)
        return figure

    return publish(draw, path, overwrite, comm)


def _values(moment: Any) -> np.ndarray:
    return np.ravel(moment.x.array if isinstance(moment, fem.Function) else moment)


def _draw_densities(panel: "Axes", title: str, moments: np.ndarray, positive: bool) -> None:
    styles = {"prior": "0.6", "posterior": "C0"}
    for (mean, std), (label, colour) in zip(moments, styles.items(), strict=True):
        x = mean + std * _REACH
        heights = np.exp(-(_REACH**2) / 2)
        panel.fill_between(
            np.exp(x) if positive else x, heights, color=colour, alpha=0.6, label=label
        )
    panel.set(xscale="log" if positive else "linear", yticks=[], ylim=(0, None))
    panel.set_title(title, parse_math=False)
    panel.legend(fontsize="small")
