"""The parts of a state: its fields and its unknown parameters."""

from dataclasses import dataclass

from dolfinx_enkf.parallel import Indices


@dataclass(frozen=True)
class Part:
    """Rows of the state that share a unit, and so a weight in the norm.

    Attributes:
        name: What the user calls it.
        rows: This rank's rows.
        kind: ``"state"``; ``"auxiliary"`` for a part of the state that the norm leaves out, such as
            a velocity; or ``"constant"`` or ``"field"`` for an unknown parameter.
        weight: Its weight in the norm of the basis. ``None`` leaves that to the filter.
    """

    name: str
    rows: Indices
    kind: str = "state"
    weight: float | None = None

    @property
    def is_parameter(self) -> bool:
        """Whether the model leaves these rows as they are."""
        return self.kind in ("constant", "field")
