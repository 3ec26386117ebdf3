"""Other ways to read what the paper leaves open."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import ufl

import dolfinx_enkf as da
from dolfinx_enkf.models import qge


@dataclass(frozen=True)
class Reading:
    """The choices, which default to ours.

    Attributes:
        late_truth: Start the truth where the states of the invariant measure end.
        summed: Hold the sum of the snapshots' squared errors to the tolerance, not their mean.
            ``None`` does so in the filter as published.
        whole_space: Start the adaptive basis from the whole space, not from the members' span.
            ``None`` does so in the filter as published.
        h1: Build the bases in the H1 inner product, not in L2.
        grading: How strongly the mesh is refined towards the western wall.
        forcing: The wind forcing.
    """

    late_truth: bool = False
    summed: bool | None = None
    whole_space: bool | None = None
    h1: bool = False
    grading: float = 2.0
    forcing: Callable[[Any], Any] = qge.single_gyre

    @property
    def changes_only_bases(self) -> bool:
        """Whether a filter with no basis runs as it does in our reading."""
        return replace(self, summed=None, whole_space=None, h1=False) == Reading()


READINGS = {
    "ours": Reading(),
    "late-truth": Reading(late_truth=True),
    "summed": Reading(summed=True, whole_space=False),
    "h1": Reading(h1=True),
    "grading": Reading(grading=4.0),
    "forcing": Reading(forcing=lambda x: ufl.sin(ufl.pi * (x[1] - 1) / 2)),
    "whole-space": Reading(whole_space=True, summed=False),
    "span-mean": Reading(whole_space=False, summed=False),
}


class BasisAsRead(da.AdaptiveBasis):
    """The adaptive basis, by the name that the checkpoints of other readings than ours hold."""
