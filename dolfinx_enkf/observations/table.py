"""Sensors as a file describes them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class SensorTable:
    """Named sensors, in the order of their file.

    Attributes:
        names: The name of each sensor.
        points: Their positions, a row per sensor.
        std: The standard deviation of each one's noise, or ``None`` if the file gives none.
    """

    names: tuple[str, ...]
    points: NDArray[np.float64]
    std: NDArray[np.float64] | None

    def __len__(self) -> int:
        return len(self.names)
