"""Replace the members that a forecast has lost."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dolfinx_enkf import checks
from dolfinx_enkf.dynamics import Dynamics
from dolfinx_enkf.ensembles.ensemble import Ensemble, Level, Levels
from dolfinx_enkf.errors import ConvergenceError, MemberWarning
from dolfinx_enkf.observations.observation import Observation
from dolfinx_enkf.parallel import Array, Groups, Streams, total, warn

_BLOWN_UP = 1e6  # times the median member's norm: no physical spread comes near it


class Replacement(NamedTuple):
    """Replaces some members of one level by mixtures of the others.

    Attributes:
        level: The level's number.
        lost: The mask of its members.
        streams: With ``purpose``, this fixes the mixtures.
    """

    level: int
    lost: np.ndarray
    streams: Streams
    purpose: str

    def __call__(self, levels: Levels) -> list[Level]:
        """Mend these members at any time, or their readings. Alike, they stay correlated."""
        mended = list(levels)
        mended[self.level] = replaced(levels[self.level], self.lost, self.streams, self.purpose)
        return mended


def norms(block: Array, groups: Groups) -> Array:
    """Return each column's Euclidean norm, or infinity if it has none."""
    with np.errstate(all="ignore"):
        squares = total(groups.mesh, np.einsum("ij,ij->j", block, block))
    return np.sqrt(np.nan_to_num(squares, nan=np.inf, posinf=np.inf))


def lost_members(ensemble: Ensemble, model: Dynamics) -> np.ndarray:
    """Return which of this group's members are not finite or have blown up. It is collective."""
    return _lost(ensemble.groups.gather(_sizes(ensemble, model)))[ensemble.members]


def failed_members(
    level: Level, number: int, model: Dynamics, failed_at: Array, end: float, most: float
) -> np.ndarray:
    """Return which members of a level are to be replaced after a forecast, and warn of them.

    Args:
        level: The level. Failed members are not finite, or far larger than most.
        number: Its place among the levels.
        model: The filter's model.
        failed_at: For this group's members, the time of the step that failed, or infinity.
        end: When the forecast ended.
        most: The largest share of the members that may be replaced.

    Raises:
        ConvergenceError: On every rank, if more than that share failed.
    """
    groups = level.principal.groups
    sizes = [_sizes(e, model) for e in (level.principal, level.control) if e is not None]
    gathered = groups.gather(np.vstack([*sizes, failed_at]))
    lost, failed_at = _lost(gathered[:-1]), gathered[-1]
    if not lost.any():
        return lost
    cause = model.why_failed
    times = np.minimum(failed_at, end)
    first = int(np.flatnonzero(lost)[np.argmin(times[lost])])
    what = f"did not converge or blew up in the step to time {checks.time_text(times[first])}"
    cause = next(filter(None, groups.world.allgather(cause)), None)
    _report(groups, lost, f"member {first} of the {_called(number)} {what}", most, cause)
    return lost


def undefined_members(
    level: Level, number: int, observation: Observation, most: float
) -> np.ndarray:
    """Return which observed members are to be replaced, as a measured reading is undefined in them.

    Raises:
        ConvergenceError: On every rank, if that is more than the share ``most`` of them.
    """
    groups = level.principal.groups
    readings = [
        e.readings for e in (level.principal, level.control) if e and e.readings is not None
    ]
    undefined = np.isnan(readings).any(axis=0) & observation.measured[:, None]
    if not groups.world.allreduce(bool(undefined.any())):
        return np.zeros(level.principal.size, dtype=bool)
    undefined = groups.gather(1.0 * undefined) > 0
    member, reading = np.argwhere(undefined.T)[0]
    what = f"is not finite at time {checks.time_text(observation.time)}"
    lost = np.asarray(undefined.any(axis=0))
    _report(
        groups, lost, f"reading {reading} of member {member} of the {_called(number)} {what}", most
    )
    return lost


def _called(number: int) -> str:
    return "principal ensemble" if number == 0 else f"ensemble on level {number}"


def _report(
    groups: Groups, lost: np.ndarray, first: str, most: float, cause: str | None = None
) -> None:
    """Warn that some members are replaced, or raise a ``ConvergenceError`` if they are too many."""
    what = f"{first}; {lost.sum()} of its {len(lost)} members failed in this window"
    if lost.mean() > most or (~lost).sum() < 2:
        why = f"is more than max_failures={most:g} allows"
        why = why if lost.mean() > most else "leaves too few to replace them from"
        raise ConvergenceError(
            f"{what}, which {why}. {f'For one of them, {cause}. ' if cause else ''}Try a smaller "
            "dt, a narrower prior, or Bounds that keep the members physical"
        )
    warn(groups.world, f"{what} and were replaced", MemberWarning)


def replaced(level: Level, lost: np.ndarray, streams: Streams, purpose: str) -> Level:
    """Replace some members by mixtures of the others, alike in both ensembles."""
    if not lost.any():
        return level
    healthy = [member for member in level.principal.members if not lost[member]]
    mix = streams.normal(purpose, healthy, int(lost.sum())).T
    return level.map(lambda e: _replaced(e, lost, mix))


def _lost(sizes: Array) -> np.ndarray:
    """Return which members have no norm, or one far larger than most, in any row of sizes."""
    lost = np.zeros(sizes.shape[1], dtype=bool)
    for row in sizes[~(sizes.max(axis=1) < _BLOWN_UP * sizes.min(axis=1))]:
        finite = np.isfinite(row)
        typical = np.median(row[finite]) if finite.any() else 0.0
        lost |= ~finite | ((row > _BLOWN_UP * typical) & (typical > 0))
    return lost


def _replaced(ensemble: Ensemble, lost: np.ndarray, mix: Array) -> Ensemble:
    """Replace the lost members, and their readings, by the others' mean plus mixed anomalies."""
    groups = ensemble.groups
    mine = lost[ensemble.members]
    count = int((~lost).sum())

    def mended(columns: Array) -> Array:
        good = columns[:, ~mine]
        mean = groups.sum(good.sum(axis=1, keepdims=True)) / count
        draws = mean + groups.sum((good - mean) @ mix) / np.sqrt(count - 1)
        columns = columns.copy()
        columns[:, mine] = draws[:, (np.cumsum(lost) - 1)[ensemble.members][mine]]
        return columns

    readings = None if ensemble.readings is None else mended(ensemble.readings)
    return replace(ensemble, values=mended(ensemble.values), readings=readings)


def _sizes(ensemble: Ensemble, model: Dynamics) -> Array:
    """Return the members' norms, with a row for each field, as fields have units of their own."""
    values, groups = ensemble.values, ensemble.groups
    if ensemble.columns is not None:  # a basis has balanced the fields, and every rank holds it
        with np.errstate(all="ignore"):
            return np.nan_to_num(np.linalg.norm(values, axis=0)[None], nan=np.inf, posinf=np.inf)
    parts = (model if ensemble.frame is None else ensemble.frame.cheap).parts
    if len(parts) == 1:
        return norms(values, groups)[None]
    sizes = np.array([norms(values[part.rows], groups) for part in parts])
    unbounded = [[part.kind != "state"] for part in parts]  # these need only be finite
    return np.where(unbounded & np.isfinite(sizes), 1.0, sizes)
