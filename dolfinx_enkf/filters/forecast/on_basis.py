r"""The paper's forecast, on a basis that is inflated and deflated in every window.

:math:`W` is the basis that the last window left, and :math:`\varepsilon` the tolerance.

1. The principal members take full-order steps, which give the snapshots :math:`\Xi^{HF}`.
2. Inflation: :math:`V = W \oplus \mathrm{POD}(\Xi^{HF} - \Pi_W \Xi^{HF}, \varepsilon / 2)`.
3. The control and ancillary members are projected on :math:`V`, and take the steps of its Galerkin
   model, which give :math:`\Xi^{LF}`.
4. Deflation: :math:`W = \mathrm{POD}(\Xi^{LF}, \varepsilon / 2)`.
"""

from dataclasses import replace

from dolfinx_enkf.filters.ensemble import Level
from dolfinx_enkf.filters.forecast.basis_steps import BasisSteps
from dolfinx_enkf.filters.state import State
from dolfinx_enkf.reduction.bases.basis import Basis


def forecast_on_basis(steps: BasisSteps, state: State, basis: Basis) -> State:
    """Take the four steps."""
    finest, *coarser = state.levels
    run = steps.full_order(finest.principal)
    basis = steps.inflate(basis, run)
    reduced = steps.galerkin_models(state.levels, basis, run.means)
    levels, snapshots = steps.advance([Level(run.ends[0], finest.control), *coarser], reduced)
    return replace(state, levels=levels, basis=steps.deflate(basis, snapshots))


def forecast_reduced_only(steps: BasisSteps, state: State, basis: Basis) -> State:
    """Take the third step alone, for a filter that has no full-order level."""
    levels, _ = steps.advance(state.levels, steps.galerkin_models(state.levels, basis, None))
    return replace(state, levels=levels)
