"""What a strategy keeps from one window to the next."""

import functools
from collections.abc import Mapping, MutableMapping
from dataclasses import Field, dataclass, fields
from typing import Any, Self, cast

import numpy as np

from dolfinx_enkf.parallel import Array


@dataclass(frozen=True)
class OwnState:
    """The base of a frozen dataclass of numbers and arrays that a checkpoint is to hold.

    The defaults are the state before the first window. A strategy recalls its state from a filter's
    ``memory``, and keeps the new one there; arrays with the state's rows go in ``fields`` instead.
    The names of the class and of its attributes are written to checkpoints.

    Example:
        >>> from dataclasses import dataclass
        >>> @dataclass(frozen=True)
        ... class Count(da.OwnState):
        ...     analyses: int = 0
        >>> memory = {}
        >>> Count(Count.recall(memory).analyses + 1).keep(memory)
        >>> Count.recall(memory)
        Count(analyses=1)
    """

    @classmethod
    def recall(cls, memory: Mapping[str, Array], label: str = "") -> Self:
        """Return the state that was kept under a label, or else the first one."""
        found = {}
        for name, one in _entries(cast(Any, cls), label):
            if (values := memory.get(name)) is not None:
                kind: type = type(one.default)
                found[one.name] = kind(values.item()) if issubclass(kind, int | float) else values
        return cls(**found)

    def keep(self, memory: MutableMapping[str, Array], label: str = "") -> None:
        """Replace the state under a label. A strategy that has several tells them apart by it."""
        for name, one in _entries(cast(Any, type(self)), label):
            if (value := getattr(self, one.name)) is None:
                memory.pop(name, None)
            else:
                memory[name] = np.asarray(value, dtype=float)


@functools.cache
def _entries(kind: Any, label: str) -> list[tuple[str, Field[Any]]]:
    """Return each attribute of a class, with the name that it has in a memory."""
    return [(f"{kind.__name__}.{one.name} {label}".strip(), one) for one in fields(kind)]
