"""Small problems whose files, as an earlier release wrote them, are in ``tests/data``."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_enkf as da

ROWS = [(0.1 * k, np.array([0.05 * k, 0.1 * k])) for k in range(1, 5)]
FAULTS = ("none", "outlier", "taper", "function", "guess")


def rod(names="ab", positive=False, comm=MPI.COMM_SELF, cells=6):
    """Return a heated rod with two unknown constants, and those by name."""
    msh = mesh.create_unit_interval(comm, cells)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, u_t, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    constants = {"a": fem.Constant(msh, 0.5), "b": fem.Constant(msh, 1.0)}
    source = constants["a"] + constants["b"] * ufl.SpatialCoordinate(msh)[0]
    F = ((u_t - source) * v + 0.1 * u.dx(0) * v.dx(0)) * ufl.dx
    unknown = [
        da.Parameter(constants.get(name, constants["b"]), name=name, std=0.5, positive=positive)
        for name in names
    ]
    return da.Model(F, u, u_t, dt=0.1, parameters=unknown), constants


def rod_filter(model, points=(0.2, 0.8), **options):
    sensors = da.PointSensors(model, points, std=0.05)
    return da.EnKF(
        model, sensors, da.priors.Matern(model, std=0.1, length=0.5), members=12, **options
    )


def calibrated(fault, file, **changes):
    """Calibrate the rod, with options that lead into one of the faults of an earlier release."""
    model, constants = rod()
    sensors = da.PointSensors(model, [0.2, 0.8], std=0.05)
    prior = da.priors.Matern(model, std=changes.get("std", 0.1), length=0.5)
    rows = [(1.7e9 + changes.get("later", 0) + time, values.copy()) for time, values in ROWS]
    options = {"outliers": da.Outliers(changes.get("threshold", 5.0))}
    if fault == "outlier":
        rows[2][1][0] = 0.9
    elif fault == "taper":
        options["localisation"] = da.GaspariCohn(0.5)
    elif fault == "function":
        points = sensors
        sensors = da.FunctionSensors(model, lambda u: points(u) * constants["b"].value, 2, std=0.05)
    elif fault == "guess":
        constants["a"].value = 0.0
    enkf = da.EnKF(model, sensors, prior, members=12, **options)
    return enkf.calibrate(rows, checkpoint=file, progress="off")


def coarse_filter(coarse_cells=4, **options):
    """Return a multilevel filter on the rod, with a prior so narrow that the inflation acts."""
    model = rod(cells=8)[0]
    sensors = da.PointSensors(model, [0.2, 0.8], std=0.01)
    prior = da.priors.Matern(model, mean=-0.5, std=0.02, length=0.5)
    coarse = da.CoarseMesh(rod(cells=coarse_cells)[0])
    return da.MultilevelEnKF(model, sensors, prior, members=(6, 20), surrogate=coarse, **options)


def keeping_everything():
    """Return options of a published filter with which every strategy has a state of its own."""
    return {"inflation": [da.Multiplicative(1.2), da.Additive(0.5)], "outliers": da.Outliers()}
