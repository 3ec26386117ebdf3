"""What a user has written, as a form in the slots of a time scheme."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from dolfinx import fem

from dolfinx_enkf.pde.forms.combining import Block
from dolfinx_enkf.pde.functions import Functions, Path
from dolfinx_enkf.pde.stepping.schemes import Scheme

type Placed = list[tuple[fem.Function, Path]]


@dataclass(frozen=True)
class Statement:
    """What a user has written.

    Attributes:
        functions: The unknown.
        scheme: How the form's functions follow from the state.
        blocks: The forms. There are none if the user's own solver takes the steps.
        slots: The user's functions that each slot of the scheme stands for.
        levels: Those that a sensor may read for each level of the state.
        script: Those in which the user's script holds a state, as ``advance`` takes it.
    """

    functions: Functions
    scheme: Scheme
    blocks: Sequence[Block] = ()
    slots: Sequence[Placed] = ()
    levels: Sequence[Placed] = ()
    script: Sequence[Placed] = field(default_factory=list)

    @property
    def data(self) -> list[Any]:
        """The functions and constants in the forms."""
        return [x for one in self.blocks for x in (*one.form.coefficients(), *one.form.constants())]

    def holds(self, terminal: Any) -> bool:
        """Tell whether a function or a constant stands in the forms."""
        return any(terminal is x for x in self.data)
