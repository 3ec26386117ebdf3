"""Refuse, with the reason, a filter that has no meaning."""

import hashlib
import math
import numbers
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any, cast

from mpi4py import MPI

import numpy as np

from dolfinx_enkf import checks
from dolfinx_enkf.dynamics import Dynamics
from dolfinx_enkf.ensembles.ensemble import Ensemble
from dolfinx_enkf.ensembles.setup import Setup
from dolfinx_enkf.ensembles.state import State
from dolfinx_enkf.filters.analysis.localisation import Localisation
from dolfinx_enkf.filters.analysis.updates import SquareRoot, Update
from dolfinx_enkf.filters.inflation.classical import Inflation
from dolfinx_enkf.levels.basis.adaptive import default_surrogate
from dolfinx_enkf.levels.surrogate import Surrogate
from dolfinx_enkf.observations.sensors import Sensors
from dolfinx_enkf.parallel import Groups, Streams, together, warn
from dolfinx_enkf.priors.prior import Known, Prior
from dolfinx_enkf.storage.rows import misnamed, names_of

_ADVANCING = ("advance", "steps")


def optional[T](name: str, value: T | None, kind: type) -> T | None:
    """Return ``value`` if it is ``None`` or of the given kind."""
    if value is not None:
        _require(name, value, kind)
    return value


def _require(name: str, value: Any, kind: type) -> None:
    if isinstance(value, type) and issubclass(value, kind):
        raise ValueError(f"{name} takes an object, not a class: write {value.__name__}(...)")
    if not isinstance(value, kind):
        raise ValueError(f"{name} must be an object of type {kind.__name__}, got {value!r}")


def localisation(value: Any) -> Localisation | None:
    """Return ``value`` if it is a localisation or ``None``."""
    if not isinstance(value, Localisation | type | None):
        raise ValueError(
            f"localisation must be of type GaspariCohn or AdaptiveLocalisation, got {value!r}"
        )
    return optional("localisation", cast(Localisation | None, value), Localisation)


def inflations(value: Any) -> list[Inflation]:
    """Return one inflation, a list of them or ``None`` as a list."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        raise ValueError(f"inflation takes an object: write Multiplicative({value})")
    given = checks.listed(value)
    for one in given:
        _require("inflation", one, Inflation)
    return given


def level_sizes(members: Any) -> tuple[int, ...]:
    """Return the number of members on each level."""
    sizes = list(members) if np.iterable(members) and not isinstance(members, str) else [members]
    if not 1 <= len(sizes) <= checks.MAX_LEVELS:
        raise ValueError(f"members must give 1 to {checks.MAX_LEVELS} levels, got {len(sizes)}")
    if any(isinstance(size, numbers.Integral) and int(size) < 2 for size in sizes):
        raise ValueError(f"a covariance needs at least two members on each level, got {members!r}")
    return tuple(checks.whole("members", size, 2, checks.MAX_MEMBERS) for size in sizes)


def _warn_if_advance_is_own(model: Dynamics, comm: MPI.Intracomm) -> None:
    """Warn of a subclass that changes how one state is advanced, but not how members are."""
    owners = (
        next((k for k in type(model).__mro__ if name in vars(k)), None) for name in _ADVANCING
    )
    advance, steps = owners
    if advance and steps and advance is not steps and issubclass(advance, steps):
        message = (
            f"{advance.__name__} overrides advance, which filters do not call: override steps, "
            "which both use"
        )
        warn(comm, message, UserWarning)


def prior_for(model: Any, given: Prior | None) -> Prior:
    """Return the given prior, or for a steady model the first guess that its unknown holds."""
    if given is not None:
        return given
    if not (isinstance(model, Dynamics) and model.on_mesh and model.dt == math.inf):
        raise ValueError("prior must be given; for an exact initial state, use priors.Known")
    functions = model.on_mesh.functions
    return Known(model, functions.given if functions.listed else functions.given[0])


def check_problem(model: Any, sensors: Any, prior: Any, model_noise: Any, comm: Any) -> None:
    """Check that the parts of a problem are what they should be, and belong together."""
    if not isinstance(model, Dynamics):
        raise ValueError("model must be a Model, an ArrayModel or another Dynamics")
    _require("comm", comm, MPI.Intracomm)
    _require("sensors", sensors, Sensors)
    _require("prior", prior, Prior)
    optional("model_noise", model_noise, Prior)
    for name, part in {"sensors": sensors, "prior": prior, "model_noise": model_noise}.items():
        if part is not None and part.model is not model:
            raise ValueError(f"{name} was built on another model than the filter's")
    _warn_if_advance_is_own(model, comm)


def surrogate_for(given: Surrogate | None, model: Dynamics, levels: int) -> Surrogate:
    """Return the given surrogate, or else the default one, once it is known to suit the levels."""
    surrogate = optional("surrogate", given, Surrogate) or default_surrogate(levels)
    return surrogate.for_levels(model, levels)


def needs_states(strategies: Iterable[object]) -> bool:
    """Tell whether a user's class may take coarse members' ``values`` for full-order states."""
    kinds = (type(one) for one in strategies if one is not None)
    return not all(
        k.__module__.startswith("dolfinx_enkf.") or vars(k).get("any_space") for k in kinds
    )


def check_run(
    setup: Setup, members: Sequence[int], seed: int, update: Update, inflation: Sequence[Inflation]
) -> None:
    """Check that the ranks agree, and that the options suit the sizes."""
    groups = setup.groups
    if len(set(groups.world.allgather((seed, tuple(members), setup.sensors.size)))) > 1:
        raise ValueError("every rank must be given the same seed, members and sensors")
    if isinstance(update, SquareRoot) and update.rotate and max(members) > update.MOST_ROTATED:
        raise ValueError(f"rotate=True is limited to {update.MOST_ROTATED:,} members on a level")
    for one in inflation:
        one.check(setup)
    if any(fine > coarse for fine, coarse in pairwise(members)):
        warn(
            groups.world,
            f"members={tuple(members)} gives a level fewer members than the costlier one before "
            f"it. The full-order level comes first: did you mean {tuple(sorted(members))}?",
            UserWarning,
        )


def check_partition(model: Dynamics, groups: Groups) -> None:
    """Check that all groups hold a model's rows alike."""
    digest = hashlib.sha256(np.ascontiguousarray(model.labels)).digest()
    if groups.world.allreduce(len(set(groups.peers.allgather(digest))) - 1):
        raise ValueError(
            "every group of ranks must build the same mesh, partitioned in the same way"
        )


def check_state(state: Any, setup: Setup, members: Sequence[int], surrogate: Surrogate) -> None:
    """Check that a filter can go on from a state."""
    with together(setup.groups.world):
        if not isinstance(state, State):
            raise ValueError(f"a forecast starts from an estimate or a checkpoint, got {state!r}")
        first = state.levels[0].principal
        sizes = [level.principal.size for level in state.levels]
        if sizes != list(members) or first.rows != setup.model.size:
            raise ValueError("the estimate comes from a filter with another model or other members")
        if first.members != setup.groups.share(first.size):
            raise ValueError("the estimate comes from a filter on another communicator")
        if state.basis is not None and not surrogate.uses_a_basis:
            raise ValueError("the estimate comes from a filter with a basis, and this one has none")


def check_names(earlier: Dynamics, setup: Setup) -> None:
    """Check that an estimate's model has this one's fields and parameters, in the same order."""
    if earlier is not setup.model and (
        reason := misnamed(names_of(earlier), names_of(setup.model))
    ):
        raise ValueError(f"the estimate does not suit this model: {reason}")


def check_spread(members: Ensemble, sources: Iterable[Prior | bool | None] = ()) -> None:
    """Refuse identical members in a filter that has no way to tell them apart.

    Args:
        members: The first draws.
        sources: The distributions that are added to them later, or ``True`` for an unknown one.
    """
    anywhere = members.groups.world.allreduce
    if anywhere(bool((np.abs(members.anomalies) > 1e-14 * np.abs(members.centre)).any())):
        return
    for source in sources:
        if isinstance(source, Prior):
            source = anywhere(bool(source.deviations(Streams(0).generators("", [0])).any()))
        if source:
            return
    raise ValueError(
        "all members are identical, so the filter would ignore the data: give the prior some "
        "spread, name the unknown coefficients in parameters=, or add model noise"
    )
