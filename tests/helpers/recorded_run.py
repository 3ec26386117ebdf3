"""A small run that the tests record, in their own process or as a job that they can stop."""

import argparse
import functools
import os
import resource
import signal
import time
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_enkf as da

POINTS = np.array([(x, y) for x in (0.15, 0.5, 0.85) for y in (0.2, 0.7)])
FIGURES = ["time", "error", "spread", "basis_size", "chi2", "log_likelihood", "predicted"]


def model_on(msh):
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, u_t, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    F = (u_t + u**3 - u) * v * ufl.dx + 0.01 * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    return da.Model(F, u, u_t, dt=0.05)


@functools.cache
def square(cells=4, ranks_per_member=1):
    comm = da.split(MPI.COMM_WORLD, ranks_per_member)
    return model_on(mesh.create_unit_square(comm, cells, cells))


def filter_on(model, kind=da.MultilevelEnKF, points=POINTS, **options):
    sensors, prior = da.PointSensors(model, points, std=0.05), da.priors.Matern(model, length=0.5)
    return kind(model, sensors, prior, **{"members": (5, 20), "seed": 1, **options})


def exact(x, t):
    return 0.5 + 0.3 * np.cos(3 * x[0] + t) * x[1]


def function(model, formula):
    result = fem.Function(model.function_space)
    result.interpolate(formula)
    return result


def observations(windows):
    return [(0.05 * k, exact(POINTS.T, 0.05 * k)) for k in range(windows)]


def recording(enkf, windows, out, **options):
    def truth(t):
        return function(enkf.model, lambda x: exact(x, t))

    options = {"progress": "off", "truth": truth, **options}
    return da.record(enkf, observations(windows), out, **options)


def shared(path):
    """Return the first rank's temporary folder."""
    return MPI.COMM_WORLD.bcast(path)


def series(out):
    """Return the times and files that ParaView's index names."""
    entries = ElementTree.parse(out / "fields.pvd").iter("DataSet")
    return [(float(entry.get("timestep")), out / entry.get("file")) for entry in entries]


def assert_same_history(out, reference):
    ours, theirs = da.read_history(out), da.read_history(reference)
    assert ours["window"].values.tolist() == theirs["window"].values.tolist()
    for name in FIGURES:
        np.testing.assert_allclose(ours[name], theirs[name], rtol=1e-5, atol=1e-7, err_msg=name)
    assert [t for t, _ in series(out)] == theirs["time"].values.tolist()


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("out")
    parser.add_argument("windows", type=int)
    parser.add_argument("--ranks-per-member", type=int, default=1)
    parser.add_argument("--checkpoint-every", type=int)
    parser.add_argument("--signal", help="the last rank gets it after the third window")
    parser.add_argument("--file-limit", type=int, help="in bytes, from the third window on")
    args, world = parser.parse_args(), MPI.COMM_WORLD
    enkf = filter_on(square(4, args.ranks_per_member))
    options = {"resume": True, "progress": None, "checkpoint_every": args.checkpoint_every}
    signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs start without it
    for estimate in recording(enkf, args.windows, args.out, **options):
        if world.rank == 0:
            print(estimate.window, flush=True)
        if estimate.window == 2 and args.file_limit:
            resource.setrlimit(resource.RLIMIT_FSIZE, (args.file_limit, args.file_limit))
        if estimate.window == 2 and args.signal and world.rank == world.size - 1:
            os.kill(os.getpid(), signal.Signals[args.signal])
        if estimate.window > 100:
            time.sleep(0.1)  # the test should have stopped us by now


if __name__ == "__main__":
    main()
