"""Adaptive reduced-basis multilevel ensemble Kalman filters for FEniCSx."""

from importlib import import_module
from importlib.metadata import PackageNotFoundError, version
from typing import TYPE_CHECKING

from dolfinx_enkf import _startup  # noqa: F401  (loads MPI before DOLFINx)

# isort: split
from dolfinx_enkf import _moved, priors  # noqa: F401  (keeps released paths importable)
from dolfinx_enkf.dynamics import ArrayModel, Dynamics
from dolfinx_enkf.ensembles.covariance import Covariance, cov
from dolfinx_enkf.ensembles.ensemble import Ensemble, Level
from dolfinx_enkf.ensembles.memory import OwnState
from dolfinx_enkf.ensembles.space import Space
from dolfinx_enkf.errors import ConvergenceError, DivergenceWarning, MemberWarning
from dolfinx_enkf.filters.analysis.hooks import Bounds
from dolfinx_enkf.filters.analysis.localisation import AdaptiveLocalisation, GaspariCohn
from dolfinx_enkf.filters.analysis.record import Analysis
from dolfinx_enkf.filters.analysis.updates import SquareRoot, Stochastic, Update
from dolfinx_enkf.filters.enkf import EnKF
from dolfinx_enkf.filters.estimate import Estimate
from dolfinx_enkf.filters.filter import Filter
from dolfinx_enkf.filters.guards.quality import Outliers
from dolfinx_enkf.filters.inflation.classical import (
    Additive,
    Inflation,
    Multiplicative,
    RelaxToPriorSpread,
)
from dolfinx_enkf.filters.inflation.hybrid import Hybrid
from dolfinx_enkf.filters.multifidelity import MultifidelityEnKF
from dolfinx_enkf.filters.multilevel import MultilevelEnKF
from dolfinx_enkf.filters.sizing import advise
from dolfinx_enkf.filters.smoothers.result import Calibration
from dolfinx_enkf.io import plots
from dolfinx_enkf.io.checkpoints import read_checkpoint, write_checkpoint
from dolfinx_enkf.io.history import read_history
from dolfinx_enkf.io.record import record
from dolfinx_enkf.levels.basis.adaptive import AdaptiveBasis
from dolfinx_enkf.levels.basis.fixed import FixedBasis
from dolfinx_enkf.levels.basis.training import Training
from dolfinx_enkf.levels.cheap_model import CheapModel
from dolfinx_enkf.levels.coarse import CoarseMesh
from dolfinx_enkf.levels.surrogate import FullOrder, Surrogate
from dolfinx_enkf.observations.forms import FormSensors
from dolfinx_enkf.observations.points import PointSensors
from dolfinx_enkf.observations.sensors import FunctionSensors, MatrixSensors, Sensors
from dolfinx_enkf.parallel import split
from dolfinx_enkf.pde.model import Model
from dolfinx_enkf.pde.parameter import Parameter
from dolfinx_enkf.reduction.bases.basis import Basis

# The readers need pandas and xarray, which are slow to load and take memory on every rank.
if TYPE_CHECKING:
    from dolfinx_enkf.io.forcing import read_forcing
    from dolfinx_enkf.io.observations import read_observations
    from dolfinx_enkf.io.sensors import read_sensors
    from dolfinx_enkf.io.validation import hold_out
else:
    _READERS = {
        "hold_out": "io.validation",
        "read_forcing": "io.forcing",
        "read_observations": "io.observations",
        "read_sensors": "io.sensors",
    }

    def __getattr__(name: str) -> object:
        if name not in _READERS:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_READERS[name]}"), name)

    def __dir__() -> list[str]:
        return [*globals(), *_READERS]


try:
    __version__ = version("dolfinx_enkf")
except PackageNotFoundError:  # run from a checkout that was not installed
    __version__ = "unknown"

__all__ = [
    "AdaptiveBasis",
    "AdaptiveLocalisation",
    "Additive",
    "Analysis",
    "ArrayModel",
    "Basis",
    "Bounds",
    "Calibration",
    "CheapModel",
    "CoarseMesh",
    "ConvergenceError",
    "Covariance",
    "DivergenceWarning",
    "Dynamics",
    "EnKF",
    "Ensemble",
    "Estimate",
    "Filter",
    "FixedBasis",
    "FormSensors",
    "FullOrder",
    "FunctionSensors",
    "GaspariCohn",
    "Hybrid",
    "Inflation",
    "Level",
    "MatrixSensors",
    "MemberWarning",
    "Model",
    "MultifidelityEnKF",
    "MultilevelEnKF",
    "Multiplicative",
    "Outliers",
    "OwnState",
    "Parameter",
    "PointSensors",
    "RelaxToPriorSpread",
    "Sensors",
    "Space",
    "SquareRoot",
    "Stochastic",
    "Surrogate",
    "Training",
    "Update",
    "advise",
    "cov",
    "hold_out",
    "plots",
    "priors",
    "read_checkpoint",
    "read_forcing",
    "read_history",
    "read_observations",
    "read_sensors",
    "record",
    "split",
    "write_checkpoint",
]
