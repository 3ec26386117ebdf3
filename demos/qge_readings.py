"""Other ways to read what the paper leaves open."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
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
        whole_space: Start the adaptive basis from the whole space, not from the members' span.
        h1: Build the bases in the H1 inner product, not in L2.
        grading: How strongly the mesh is refined towards the western wall.
        forcing: The wind forcing.
    """

    late_truth: bool = False
    summed: bool = False
    whole_space: bool = False
    h1: bool = False
    grading: float = 2.0
    forcing: Callable[[Any], Any] = qge.single_gyre

    @property
    def changes_only_bases(self) -> bool:
        """Whether a filter with no basis runs as it does in our reading."""
        return replace(self, summed=False, whole_space=False, h1=False) == Reading()


READINGS = {
    "ours": Reading(),
    "late-truth": Reading(late_truth=True),
    "summed": Reading(summed=True),
    "h1": Reading(h1=True),
    "grading": Reading(grading=4.0),
    "forcing": Reading(forcing=lambda x: ufl.sin(ufl.pi * (x[1] - 1) / 2)),
    "whole-space": Reading(whole_space=True),
}


class BasisAsRead(da.AdaptiveBasis):
    """The adaptive basis, with a reading's tolerance and first space.

    Args:
        reading: The choices.
        tolerance: The relative tolerance of each reduced level.
        snapshots: How many full-order snapshots a window has.
        memory: As for the adaptive basis.
    """

    def __init__(
        self, reading: Reading, tolerance: Sequence[float], snapshots: int, *, memory: bool
    ) -> None:
        self.reading, self.snapshots = reading, snapshots
        divisor = snapshots if reading.summed else 1
        super().__init__([value / divisor for value in tolerance], memory=memory)

    def first(self, members: Array, training: da.Training) -> da.Basis:
        if not (self.reading.whole_space and self.memory):
            return super().first(members, training)
        if training.model.comm.size > 1:
            raise ValueError("a basis of the whole space needs one rank per member")
        units = training.model.constrain_changes(np.eye(training.model.size))
        modes = training.inner.orthonormalised(units[:, units.any(axis=0)])
        return da.Basis(modes, training.inner, [modes.shape[1]] * training.levels)

    def deflate(
        self, basis: da.Basis, factor: Array, count: int, training: da.Training
    ) -> da.Basis:
        if self.reading.summed:  # there are more reduced snapshots than full-order ones
            training = replace(training, variance=training.variance * self.snapshots / count)
        return super().deflate(basis, factor, count, training)
