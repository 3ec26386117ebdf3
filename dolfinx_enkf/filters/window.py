"""What one window of a filter leaves for those who look back."""

from collections.abc import Callable
from dataclasses import dataclass

from dolfinx_enkf.filters.analysis.record import Analysis
from dolfinx_enkf.filters.estimate import Estimate
from dolfinx_enkf.filters.state import State

# Turns a state into an estimate, with the diagnostics of another.
type Summary = Callable[[State, Estimate], Estimate]


@dataclass(frozen=True, eq=False)
class Window:
    """An estimate, and the analysis behind it unless no reading was used."""

    estimate: Estimate
    analysis: Analysis | None
