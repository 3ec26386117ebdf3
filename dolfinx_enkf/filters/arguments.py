"""Refuse, with the reason, a filter that has no meaning."""

import hashlib
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from dolfinx_enkf import checks
from dolfinx_enkf.dynamics import Dynamics
from dolfinx_enkf.filters.ensemble import Ensemble
from dolfinx_enkf.filters.inflation import Inflation
from dolfinx_enkf.filters.setup import Setup
from dolfinx_enkf.filters.updates import SquareRoot, Update
from dolfinx_enkf.observations.sensors import Sensors
from dolfinx_enkf.priors.prior import Prior
from dolfinx_enkf.reduction.surrogates import FullOrder, Surrogate


def optional[T](name: str, value: T | None, kind: type) -> T | None:
    """Return ``value`` if it is ``None`` or of the given kind."""
    if value is not None and not isinstance(value, kind):
        raise ValueError(f"{name} must be an object of type {kind.__name__}, got {value!r}")
    return value


def listed(name: str, value: Any, kind: type) -> list[Any]:
    """Return one object, a list of them or ``None`` as a list."""
    if name == "inflation" and isinstance(value, numbers.Real):
        raise ValueError(f"inflation takes an object: write Multiplicative({value})")
    values = value if isinstance(value, list | tuple) else [value]
    return [one for one in values if optional(name, one, kind) is not None]


def level_sizes(members: Any) -> tuple[int, ...]:
    """Return the number of members on each level."""
    sizes = list(members) if np.ndim(members) == 1 else [members]
    if not 1 <= len(sizes) <= checks.MAX_LEVELS:
        raise ValueError(f"members must give 1 to {checks.MAX_LEVELS} levels, got {len(sizes)}")
    if any(isinstance(size, numbers.Integral) and int(size) < 2 for size in sizes):
        raise ValueError(f"a covariance needs at least two members on each level, got {members!r}")
    return tuple(checks.whole("members", size, 2, checks.MAX_MEMBERS) for size in sizes)


def check_problem(model: Any, sensors: Any, prior: Any, model_noise: Any) -> None:
    """Check that the parts of a problem are what they should be, and belong together."""
    if not isinstance(model, Dynamics):
        raise ValueError("model must be a Model, an ArrayModel or another Dynamics")
    given = [("sensors", sensors, Sensors), ("prior", prior, Prior)]
    for name, value, kind in given + [("model_noise", model_noise, Prior)] * (
        model_noise is not None
    ):
        if not isinstance(value, kind):
            raise ValueError(f"{name} must be an object of type {kind.__name__}, got {value!r}")
        if value.model is not model:  # type: ignore[attr-defined]
            raise ValueError(f"{name} was built on another model than the filter's")


def first_reduced_level(surrogate: Surrogate, model: Dynamics, levels: int) -> int:
    """Check a surrogate against the levels, and return the first level that it serves."""
    if isinstance(surrogate, FullOrder):
        return levels
    if levels == 1 and surrogate.adapts:
        raise ValueError(
            "an adaptive basis learns from full-order members, and a single reduced level has "
            "none: use a FixedBasis, or a multilevel or multifidelity filter"
        )
    surrogate.check(model, max(levels - 1, 1))
    return min(levels - 1, 1)


def check_run(
    setup: Setup, members: Sequence[int], seed: int, update: Update, inflation: Sequence[Inflation]
) -> None:
    """Check that the ranks agree, and that the options suit the sizes."""
    groups = setup.groups
    if len(set(groups.world.allgather((seed, tuple(members), setup.sensors.size)))) > 1:
        raise ValueError("every rank must be given the same seed, members and sensors")
    digest = hashlib.sha256(np.ascontiguousarray(setup.model.labels)).digest()
    if groups.world.allreduce(len(set(groups.peers.allgather(digest))) - 1):
        raise ValueError(
            "every group of ranks must build the same mesh, partitioned in the same way"
        )
    if isinstance(update, SquareRoot) and update.rotate and max(members) > update.MOST_ROTATED:
        raise ValueError(f"rotate=True is limited to {update.MOST_ROTATED:,} members on a level")
    for one in inflation:
        one.check(setup)


def check_spread(setup: Setup, ensemble: Ensemble) -> None:
    """Refuse identical members in a filter that has no way to tell them apart."""
    differ = np.abs(ensemble.anomalies) > 1e-14 * np.abs(ensemble.centre)
    if not setup.groups.world.allreduce(int(differ.any())):
        raise ValueError(
            "all members are identical, so the filter would ignore the data: give the prior some "
            "spread, add model noise, or keep the default inflation"
        )
