"""Other ways to read what the paper leaves open. Each differs from ours in one choice."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import ufl

import dolfinx_enkf as da
from dolfinx_enkf.models import qge
from dolfinx_enkf.parallel import Array


@dataclass(frozen=True)
class Reading:
    """The choices, which default to ours.

    Attributes:
        late_truth: Start the truth where the states of the invariant measure end.
        summed: Hold the sum of the snapshots' squared errors to the tolerance, not their mean.
        h1: Build the bases in the H1 inner product, not in L2.
        grading: How strongly the mesh is refined towards the western wall.
        forcing: The wind forcing.
    """

    late_truth: bool = False
    summed: bool = False
    h1: bool = False
    grading: float = 2.0
    forcing: Callable[[Any], Any] = qge.single_gyre


READINGS = {
    "ours": Reading(),
    "late-truth": Reading(late_truth=True),
    "summed": Reading(summed=True),
    "h1": Reading(h1=True),
    "grading": Reading(grading=4.0),
    "forcing": Reading(forcing=lambda x: ufl.sin(ufl.pi * (x[1] - 1) / 2)),
}


class SummedBasis(da.AdaptiveBasis):
    """An adaptive basis whose tolerance bounds the sum of the squared errors of all snapshots.

    Args:
        tolerance: The relative tolerance of each reduced level.
        snapshots: How many full-order snapshots a window has.
        memory: As for the adaptive basis.
    """

    def __init__(self, tolerance: Sequence[float], snapshots: int, *, memory: bool) -> None:
        super().__init__([value / snapshots for value in tolerance], memory=memory)
        self.snapshots = snapshots

    def deflate(
        self, basis: da.Basis, factor: Array, count: int, training: da.Training
    ) -> da.Basis:
        variance = training.variance * self.snapshots / max(count, 1)
        return super().deflate(basis, factor, count, replace(training, variance=variance))
