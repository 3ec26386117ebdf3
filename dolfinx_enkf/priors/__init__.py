"""Distributions of the initial state. They also describe model noise and additive inflation."""

from dolfinx_enkf.priors.gaussian import Gaussian, InverseLaplacian, Matern
from dolfinx_enkf.priors.prior import Known, Prior
from dolfinx_enkf.priors.samples import Samples

__all__ = ["Gaussian", "InverseLaplacian", "Known", "Matern", "Prior", "Samples"]
