"""Replace the members that a forecast has lost."""

from dataclasses import replace

import numpy as np

from dolfinx_enkf import checks
from dolfinx_enkf.ensembles.ensemble import Ensemble, Level
from dolfinx_enkf.errors import ConvergenceError, MemberWarning
from dolfinx_enkf.observations.observation import Observation
from dolfinx_enkf.parallel import Array, Groups, Streams, total, warn

_BLOWN_UP = 1e6  # times the median member's norm: no physical spread comes near it


def norms(block: Array, groups: Groups) -> Array:
    """Return each column's Euclidean norm, or infinity if it has none."""
    with np.errstate(all="ignore"):
        squares = total(groups.mesh, np.einsum("ij,ij->j", block, block))
    return np.sqrt(np.nan_to_num(squares, nan=np.inf, posinf=np.inf))


def lost_members(ensemble: Ensemble) -> np.ndarray:
    """Return which of this group's members are not finite or have blown up. It is collective."""
    return _lost(ensemble.groups.stack(_sizes(ensemble)))[ensemble.members]


def recover(
    level: Level,
    number: int,
    failed_at: Array,
    end: float,
    streams: Streams,
    most: float,
    cause: str | None = None,
) -> tuple[Level, np.ndarray]:
    """Replace each failed member by a Gaussian draw with the others' mean and covariance.

    Args:
        level: A level after its forecast. Failed members are not finite, or far larger than most.
        number: Its place among the levels.
        failed_at: For this group's members, the time of the step that failed, or infinity.
        end: When the forecast ended.
        streams: The forecast's random streams.
        most: The largest share of the members that may be replaced.
        cause: What this group's model has found out about its last failure.

    Returns:
        The level, and which members were replaced.

    Raises:
        ConvergenceError: On every rank, if more than that share failed.
    """
    principal = level.principal
    groups = level.principal.groups
    ensembles = [e for e in (principal, level.control) if e is not None]
    *sizes, failed_at = groups.gather(np.array([*map(_sizes, ensembles), failed_at]))
    lost = np.any([_lost(size) for size in sizes], axis=0)
    if not lost.any():
        return level, lost
    times = np.minimum(failed_at, end)
    first = int(np.flatnonzero(lost)[np.argmin(times[lost])])
    what = f"did not converge or blew up in the step to time {checks.time_text(times[first])}"
    cause = next(filter(None, groups.world.allgather(cause)), None)
    _report(groups, lost, f"member {first} of the {_called(number)} {what}", most, cause)
    return replaced(level, lost, streams, f"replace {number} {end!r}"), lost


def recover_readings(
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
    """Return which members have no norm, or one far larger than most."""
    if sizes.max() < _BLOWN_UP * sizes.min():  # as nearly always, which spares the median
        return np.zeros(len(sizes), dtype=bool)
    finite = np.isfinite(sizes)
    typical = np.median(sizes[finite]) if finite.any() else 0.0
    return np.asarray(~finite | ((sizes > _BLOWN_UP * typical) & (typical > 0)))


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


def _sizes(ensemble: Ensemble) -> Array:
    if ensemble.columns is None:  # the ranks of a group share out the rows
        return norms(ensemble.values, ensemble.groups)
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.linalg.norm(ensemble.values, axis=0), nan=np.inf, posinf=np.inf)
