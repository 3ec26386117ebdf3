"""Quality control: readings that are not believed, and a filter that should not be."""

import numpy as np

from dolfinx_enkf import checks
from dolfinx_enkf.errors import DivergenceWarning
from dolfinx_enkf.filters.analysis import Analysis
from dolfinx_enkf.parallel import Array, warn

_RECENT = 5  # analyses over which divergence is judged


class Outliers:
    """Rejects readings that are far from their forecast, unless the filter may be the one at fault.

    A reading's score is its innovation over the standard deviation that the filter expects of it.
    Two rules keep good data from being locked out. When most scores are large, all are scaled down
    by their median. And a sensor that has been rejected ``patience`` times in a row is believed,
    until it agrees with the filter again.

    Args:
        threshold: The score above which a reading is rejected.
        patience: The longest run of readings that one sensor can lose.
    """

    def __init__(self, threshold: float = 5.0, *, patience: int = 3) -> None:
        self.threshold = checks.positive("threshold", threshold)
        self.patience = checks.whole("patience", patience, 1)

    def __call__(self, scores: Array, memory: dict[str, Array]) -> np.ndarray:
        """Return which readings to reject, given their scores, with NaN for those not measured."""
        measured, sizes = np.isfinite(scores), np.abs(scores)
        typical = np.median(sizes[measured]) / 0.6745 if measured.sum() >= 3 else 1.0
        suspect = sizes > self.threshold * max(typical, 1.0)
        runs = memory.get("suspect runs", np.zeros(len(scores)))
        memory["suspect runs"] = runs = np.where(measured, (runs + 1) * suspect, runs)
        return np.asarray(suspect & (runs <= self.patience))


def watch_divergence(analysis: Analysis, *, as_published: bool) -> bool:
    """Tell whether the recent innovations are far larger than the filter expects, and warn once."""
    readings, memory = analysis.used.sum(), analysis.memory
    limit = 4 + 6 / np.sqrt(readings)  # with few readings χ² is often large by chance
    misfit = analysis.chi2 / readings / limit
    memory["misfits"] = recent = np.append(memory.get("misfits", []), misfit)[-_RECENT:]
    diverged = len(recent) == _RECENT and bool(np.median(recent) > 1)
    if diverged and "warned" not in memory:
        memory["warned"] = np.ones(1)
        remedy = "the default inflation, inflation=Hybrid()" if as_published else "model noise"
        message = (
            f"The filter has diverged by time {analysis.time:g}: the data are about "
            f"{np.sqrt(np.median(recent) * limit):.2g} times further from its forecasts than it "
            f"expects, so its spread understates its error. Try {remedy}, a wider prior or more "
            "members, and check the sensors' noise level and units."
        )
        warn(analysis.setup.groups.world, message, DivergenceWarning)
    return diverged
