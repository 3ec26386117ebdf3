"""Measure a filter's state: what it reports, and what the next basis depends on."""

from dataclasses import replace

import numpy as np

from dolfinx_enkf import checks
from dolfinx_enkf.ensembles.covariance import cov
from dolfinx_enkf.ensembles.ensemble import Levels
from dolfinx_enkf.ensembles.norms import Spread
from dolfinx_enkf.ensembles.setup import Setup
from dolfinx_enkf.ensembles.state import State
from dolfinx_enkf.errors import ConvergenceError
from dolfinx_enkf.parallel import Array, together
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.reduction.bases.basis import Basis

_DERIVED = 64  # members that give the spread of algebraic fields to a tenth; each costs a solve


def measured(setup: Setup, state: State, share: float) -> tuple[State, Spread]:
    """Measure the spread, and set from it the parts' weights and the basis's tolerance.

    Args:
        setup: The problem.
        state: The state after an analysis.
        share: The share of the covariance's trace on which the tolerance is based.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        spread = of_members = setup.spread(state.levels)
        if state.unresolved is not None:
            spread += setup.spread_of(state.unresolved)
    if not np.isfinite(spread.l2).all():
        raise ConvergenceError(
            f"the members are not finite after the analysis at time "
            f"{checks.time_text(state.time)}: check the "
            "size and units of the data"
        )
    basis = state.basis
    old = state.weights
    weights = setup.weights(of_members, state.levels[0].principal.mean(), old)
    if basis is not None and (old is None or not np.array_equal(weights, old)):
        basis = Basis.spanning(basis.modes, setup.inner_product(weights), basis.sizes)
    variance = share * setup.weighted_trace(of_members, weights)
    return replace(state, basis=basis, weights=weights, variance=variance), spread


def reading_moments(setup: Setup, levels: Levels) -> tuple[Array, Array]:
    """Return the mean and standard deviation of the readings of observed levels."""
    covariance = setup.covariance(levels)
    principal = levels[0].principal
    variances = covariance.reading_variances()
    if not covariance.definite:
        variances = np.where(variances > 0, variances, cov(principal).reading_variances())
    return principal.mean_reading[:, 0], np.sqrt(variances)


def output_moments(setup: Setup, state: State, spread: Spread, seed: int) -> tuple[Array, Array]:
    """Return the mean and the variance of the model's outputs.

    Algebraic fields are computed for the mean state, and their variance from a few members.
    """
    model = setup.model
    groups = setup.groups
    block = state.levels[0].principal.mean()
    derived = groups.mesh.allreduce(model.output_size - model.size) > 0
    if derived:
        principal = replace(state, levels=state.levels[:1]).widened(seed).levels[0].principal
        some = principal.values[:, : max(_DERIVED - principal.members.start, 0)]
        block = np.hstack([block, principal.lift(some)])
    with together(groups.peers):
        parts = blocks.affordable(model.comm, *block.shape)
        outputs = np.hstack([model.outputs(block[:, part], state.time) for part in parts])
    variance = np.zeros(len(outputs))
    if derived:
        changes = outputs[:, 1:] - outputs[:, :1]
        count = min(_DERIVED, principal.size)
        sums = groups.sum([changes.sum(axis=1), (changes**2).sum(axis=1)])
        variance = (sums[1] - sums[0] ** 2 / count) / (count - 1)
    variance[model.output_rows] = spread.pointwise
    return outputs[:, 0].copy(), variance.clip(0)
