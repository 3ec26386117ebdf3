"""The settings that lorenz.py and lorenz_dapper.py share. It needs neither package."""

import time
from collections.abc import Callable
from typing import NamedTuple


class Case(NamedTuple):
    """A filter on a Lorenz system, with the time-mean analysis RMSE that DAPPER records for it."""

    system: int
    analysis: str
    members: int
    inflation: float
    recorded: float
    rotate: bool = False
    lag: int = 0


CASES = (
    Case(63, "stochastic", 100, 1.01, 0.56),
    Case(63, "stochastic", 10, 1.04, 0.65),
    Case(63, "square root", 3, 1.30, 0.80),
    Case(96, "stochastic", 40, 1.06, 0.22),
    Case(96, "square root", 24, 1.013, 0.18, rotate=True),
    Case(96, "local", 7, 1.04, 0.22, rotate=True),
)
SMOOTHER = Case(96, "square root", 40, 1.02, 0.114, lag=10)

# For timing one analysis: the paper's unknowns and sensors, and its three ensemble sizes.
UNKNOWNS = 3969
SENSORS = 361
TIMED = [(name, size) for name in ("stochastic", "square root") for size in (48, 256, 1200)]


def least_seconds(work: Callable[[], object], repeats: int = 7) -> float:
    """Return the least processor time that ``work`` takes."""
    seconds = []
    for _ in range(repeats):
        began = time.process_time()
        work()
        seconds.append(time.process_time() - began)
    return min(seconds)
