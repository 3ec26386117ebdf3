"""Train and check a hyper-reduced remainder for a Galerkin model."""

import numpy as np

from dolfinx_enkf.parallel import Array, Indices, together
from dolfinx_enkf.pde.kernels.assembly import LaneForm
from dolfinx_enkf.reduction.galerkin.equations import Galerkin, Remainder
from dolfinx_enkf.reduction.galerkin.projected import ProjectedTerm
from dolfinx_enkf.reduction.galerkin.quadrature import fit_rule

_SAMPLE_STEPS = 3  # steps of each training member on which the rule is fitted
_EQUATIONS = 96  # a larger reduced system is fitted through this many random combinations
_FEWEST_ENTITIES = 32  # that a rule needs, so a mesh with fewer to spare is integrated whole
_MOST_ENTITIES = 800  # in a rule, since the cost of the fit grows with the cube of their number
_THINNING = 6  # a rule is worth having if it keeps at most one entity in this many


def hyper_reduce(
    galerkin: Galerkin, training: Array, checking: Array, error: float
) -> Remainder | None:
    """Fit a quadrature rule on some members, and return it if it meets the budget on others.

    Args:
        galerkin: An expanded model with a nonlinear term.
        training: Deviations from the guide at the start, the same on every rank.
        checking: Those of other members.
        error: The mean squared error of leaving the remainder out.
    """
    assert galerkin.exact is not None
    term = galerkin.exact.term
    comm = galerkin.groups.mesh
    peers = galerkin.groups.peers
    if not (isinstance(term.form, LaneForm) and isinstance(term.tangent, LaneForm)):
        return None
    most = min(_MOST_ENTITIES, comm.allreduce(term.form.size) // _THINNING)
    accuracy = 0.25 * galerkin.budget / error
    if most < _FEWEST_ENTITIES or accuracy < 1e-10:
        return None
    test = _response(galerkin)
    remainder = None
    for _ in range(2):  # the second fit learns from better paths, and aims lower
        with together(peers), np.errstate(all="ignore"):
            samples = _samples(galerkin, term, galerkin.advance(training, remainder))
            finite = not comm.allreduce(not all(np.isfinite(x).all() for _, x in samples))
            rule = fit_rule(samples, test, comm, accuracy, most) if finite else None
            del samples
            if rule is not None:
                remainder = galerkin.sampled(rule)
                path = galerkin.advance(checking, remainder)
        if peers.allreduce(rule is None):
            return None
        missed = galerkin.error_of(path, remainder)
        if missed <= galerkin.budget:
            return remainder
        accuracy *= max(0.3 * galerkin.budget / missed, 0.02)
    return None


def _response(galerkin: Galerkin) -> Array:
    """Return the test modes that turn a residual into its effect on a typical step."""
    response = (galerkin.linear[galerkin.steps // 2].inverse @ np.eye(galerkin.size)).T
    if galerkin.size > _EQUATIONS:
        mix = np.random.default_rng(0).standard_normal((galerkin.size, _EQUATIONS))
        response = response @ np.linalg.qr(mix)[0]
    return np.asarray(galerkin.spaces.test @ response)


def _samples(galerkin: Galerkin, term: ProjectedTerm, path: Array) -> list[tuple[Indices, Array]]:
    """Return each integral's rows, and its entities' remainders at a few steps of a path."""
    steps = np.unique(np.linspace(0, galerkin.steps - 1, _SAMPLE_STEPS).round().astype(int))
    by_step = [term.remainder_by_entity(*galerkin.stage(path, step)) for step in steps]
    return [
        (parts[0][0], np.concatenate([values for _, values in parts], axis=2))
        for parts in zip(*by_step, strict=True)
    ]
