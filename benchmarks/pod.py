"""Our POD beside pyMOR's, on the same snapshots, inner product and tolerance.

    pip install pymor && python benchmarks/pod.py

The snapshots are a window of 48 members of the demo's model. pyMOR uses its default, the method of
snapshots; its QR method is far slower.
"""

import time
import timeit
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from pymor.algorithms.pod import pod as their_pod
from pymor.core.logger import set_log_levels
from pymor.operators.numpy import NumpyMatrixOperator
from scipy import sparse

from dolfinx_enkf.parallel import Groups, Streams
from dolfinx_enkf.reduction.bases.inner import InnerProduct
from dolfinx_enkf.reduction.bases.pod import pod
from twin import Options, Twin


def race(rivals: dict[str, Callable[[], np.ndarray]]) -> None:
    """Time the decompositions in turns, and report the least of seven for each."""
    timers = [timeit.Timer(decompose, timer=time.process_time) for decompose in rivals.values()]
    seconds = np.min([[timer.timeit(1) for timer in timers] for _ in range(7)], axis=0)
    for (name, decompose), least in zip(rivals.items(), seconds, strict=True):
        report(name, least, decompose())


def report(name: str, seconds: float, modes: np.ndarray) -> None:
    """Print a time, and the error and orthogonality that the modes reach."""
    dual = mass @ modes
    rest = snapshots - modes @ (dual.T @ snapshots)
    lost = np.vdot(rest, mass @ rest) / energy
    skew = np.abs(dual.T @ modes - np.eye(modes.shape[1])).max()
    print(f"  {name:6}{seconds:7.3f} s {modes.shape[1]:4} modes, lost {lost:.1e}, skew {skew:.0e}")


twin = Twin(Options(windows=1))
model = twin.model
groups = Groups(MPI.COMM_SELF, MPI.COMM_SELF)
members = 1e-3 * twin.filter.prior.deviations(Streams(0).generators("members", range(48)))
members += model.unwrap(twin.truth(1000))[:, None]
snapshots = np.hstack(list(model.steps(members, model.times(0.0, 1.0))))
mass = sparse.csr_matrix(model.mass)
count = snapshots.shape[1]
energy = np.vdot(snapshots, mass @ snapshots)
inner = InnerProduct(model.mass, model.comm)
product = NumpyMatrixOperator(mass)
vectors = product.source.from_numpy(np.asfortranarray(snapshots))
set_log_levels({"pymor": "ERROR"})

for share in (1e-11, 1e-15):
    print(f"{snapshots.shape[0]} x {count} snapshots, to {share:g} of their energy")
    mean = share * energy / count
    limits = {"rtol": 0.0, "l2_err": np.sqrt(share * energy)}
    race(
        {
            "ours": lambda mean=mean: pod(snapshots, inner, groups, mean).modes,
            "pyMOR": lambda limits=limits: their_pod(vectors, product, **limits)[0].to_numpy(),
        }
    )
