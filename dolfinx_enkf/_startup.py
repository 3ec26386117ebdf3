"""What must happen before anything else is imported: MPI first, then DOLFINx."""

import os
import re
import sys

_SERIES = "0.11"  # the fast path reads the internals of this release of FFCx and DOLFINx
# DOLFINx accepts older releases, which lack pkl5's collective calls and Mat.setValuesCOO.
_OLDEST = {"mpi4py": (4, 0), "petsc4py": (3, 23, 5)}
_ADVICE = (
    f"dolfinx_enkf needs DOLFINx {_SERIES} with mpi4py, petsc4py and slepc4py, {{problem}}. "
    "Activate your FEniCSx environment (conda, Spack or the official image). If you have none, "
    "run `make setup` in a clone of dolfinx_enkf, which installs conda-forge's. Without conda, "
    '`pip install ".[wheels]"` there brings a third-party build, for Python 3.12 or later.'
)
_BLAS_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")

try:
    from mpi4py import MPI  # noqa: F401

    import dolfinx
    from petsc4py import PETSc  # noqa: F401
    from slepc4py import SLEPc  # noqa: F401
except (ImportError, RuntimeError) as error:
    raise ImportError(_ADVICE.format(problem=f"and could not import them ({error})")) from error

if dolfinx.__version__.split(".")[:2] != _SERIES.split("."):
    raise ImportError(_ADVICE.format(problem=f"but found DOLFINx {dolfinx.__version__}"))


def _check_releases() -> None:
    for name, oldest in _OLDEST.items():
        found = sys.modules[name].__version__
        if tuple(map(int, re.findall(r"\d+", found)[:3])) < oldest:
            raise ImportError(
                f"dolfinx_enkf needs {name} {'.'.join(map(str, oldest))} or later, but found "
                f"{found}. Update your FEniCSx environment, or run `make setup` in a clone of "
                "dolfinx_enkf, which installs conda-forge's."
            )


def _pin_threads() -> None:
    """Give BLAS, and the OpenMP that MUMPS uses, one thread, unless the user has chosen a number.

    The ranks fill the cores already.
    """
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is pinned too)
    from threadpoolctl import threadpool_info, threadpool_limits

    if "OMP_NUM_THREADS" in os.environ:
        return
    if not any(name in os.environ for name in _BLAS_VARIABLES):
        threadpool_limits(limits=1)
    elif not any(pool.get("threading_layer") == "openmp" for pool in threadpool_info()):
        threadpool_limits(limits=1, user_api="openmp")


_check_releases()
_pin_threads()
