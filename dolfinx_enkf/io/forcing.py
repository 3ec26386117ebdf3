"""A column of a logger's file as time-dependent data for a form."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_enkf import checks
from dolfinx_enkf.checks import time_text
from dolfinx_enkf.io.observations import Observations, read_observations
from dolfinx_enkf.io.readers.quantities import warn
from dolfinx_enkf.parallel import Array

_LONG_GAP = 10.0  # times the usual spacing, beyond which a gap is not filled unless asked for
_ROUND_OFF = 1e-9  # of the record's length


@dataclass(frozen=True, eq=False)
class Forcing:
    """A series of values, as a function of the time. Give it to a model as ``update``.

    Attributes:
        name: The column's name.
        times: When a value was measured.
        values: Those values.
        into: The constant or function that a call sets, if any.
        between: ``"linear"``, ``"previous"`` or ``"next"``.
        longest_gap: The longest time without a value that is bridged.
        anchor: The origin of its times, as for observations.
    """

    name: str
    times: Array
    values: Array
    into: fem.Constant | fem.Function | None
    between: str
    longest_gap: float
    anchor: Array | None = None

    def __call__(self, time: float) -> float:
        """Return the value at ``time``, and set ``into`` to it."""
        self.check(time, time)
        if self.between == "linear":
            value = float(np.interp(time, self.times, self.values))
        elif self.between == "previous":
            value = float(self.values[np.searchsorted(self.times, time + self._slack) - 1])
        else:
            value = float(self.values[np.searchsorted(self.times, time - self._slack)])
        if isinstance(self.into, fem.Constant):
            self.into.value = value
        elif self.into is not None:
            self.into.x.array[:] = value
        return value

    def check(self, start: float, end: float) -> None:
        """Raise a ``ValueError`` unless the series covers the times from ``start`` to ``end``."""
        times = self.times
        if start < times[0] - self._slack or end > times[-1] + self._slack:
            needed, edge = (start, times[0]) if start < times[0] else (end, times[-1])
            raise ValueError(
                f"{self.name!r} has values from time {time_text(times[0])} to "
                f"{time_text(times[-1])}, but is needed at {time_text(needed, edge)}"
            )
        first = max(int(np.searchsorted(times, start + self._slack)) - 1, 0)
        inside = times[first : np.searchsorted(times, end - self._slack) + 1]
        if (long := np.flatnonzero(np.diff(inside) > self.longest_gap + self._slack)).size:
            before, after = inside[long[0] : long[0] + 2]
            raise ValueError(
                f"{self.name!r} has no value between the times {time_text(before)} and "
                f"{time_text(after)}. To bridge that gap, give "
                f"longest_gap={time_text(np.diff(times).max())}; or say what a missing value "
                "means, as with fill=0"
            )

    @property
    def _slack(self) -> float:
        first, last = self.times[0], self.times[-1]
        return _ROUND_OFF * float(last - first) + 4 * math.ulp(max(-first, last))


def read_forcing(
    source: Any,
    column: str,
    *,
    into: fem.Constant | fem.Function | None = None,
    like: Observations | None = None,
    between: str = "linear",
    longest_gap: float | None = None,
    fill: float | None = None,
    scale: float = 1.0,
    offset: float = 0.0,
    **options: Any,
) -> Forcing:
    """Read one column of a file as a function of the time.

    Args:
        source: As for :func:`read_observations`.
        column: The column's name.
        into: A scalar constant or a function, which is set to the value at each call.
        like: The observations, whose origin and unit of time are then used. A gap or an early end
            within their span is then refused now, not during the run.
        between: How to go from one value to the next: ``"linear"``, or hold the ``"previous"``
            one, or take the ``"next"``, as for a rate that is logged at the end of its interval.
        longest_gap: The longest time without a value to bridge, by default ten usual spacings.
        fill: The value that a missing one stands for, as with rain.
        scale: The factor that takes the values to the model's unit.
        offset: What is added after that.
        options: Any other keywords of :func:`read_observations`.
    """
    if between not in ("linear", "previous", "next"):
        raise ValueError(f"between must be 'linear', 'previous' or 'next', got {between!r}")
    if not (into is None or (isinstance(into, fem.Constant | fem.Function) and not into.ufl_shape)):
        raise ValueError("into must be a scalar fem.Constant or fem.Function")
    if like is not None and not isinstance(like, Observations):
        raise ValueError("like must be the result of read_observations")
    if like is not None:
        shared = {"origin": like.origin, "unit": like.unit}
        options = {name: one for name, one in shared.items() if one is not None} | options
    table = read_observations(source, columns=[column], **options)
    if table.origin is not None and "origin" not in options:
        warn(
            f"the times of {column!r} count from its own first row, {table.origin}. Give "
            + ("origin=" if like is not None else "like=observations or origin=")
            + ", so that they count from the same moment as the readings"
        )
    zone = getattr(table.origin, "tzinfo", None)
    bare = like is not None and getattr(like.origin, "tzinfo", zone) is None
    if zone and bare and not options.get("timezone"):
        warn(
            f"the times of {column!r} are in {zone}, and the observations have no zone, so theirs "
            "was taken to be the same. Read the observations with timezone= to say what it is"
        )
    values = table.values[:, 0]
    if fill is not None:
        values = np.where(np.isnan(values), checks.finite("fill", fill), values)
    known = np.isfinite(values)
    if known.sum() < 2:
        raise ValueError(f"{column!r} has fewer than two values")
    if longest_gap is None:
        longest_gap = _LONG_GAP * float(np.median(np.diff(table.times[known])))
    forcing = Forcing(
        str(column),
        table.times[known],
        checks.finite("scale", scale) * values[known] + checks.finite("offset", offset),
        into,
        between,
        longest_gap if longest_gap == np.inf else checks.positive("longest_gap", longest_gap),
        table.anchor,
    )
    if like is not None:
        forcing.check(like.times[0], like.times[-1])
    return forcing
