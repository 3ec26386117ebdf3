"""What must happen before anything else is imported: MPI first, then DOLFINx."""

import os

_ADVICE = (
    "dolfinx_enkf needs DOLFINx 0.11 with mpi4py, petsc4py and slepc4py, and could not import "
    "them ({error}). Activate your FEniCSx environment (conda, Spack or the official image). If "
    'you have none, run `pip install ".[wheels]"` in a clone of dolfinx_enkf, with Python 3.12 '
    "or later."
)
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")

try:
    from mpi4py import MPI  # noqa: F401

    import dolfinx  # noqa: F401
    from petsc4py import PETSc  # noqa: F401
    from slepc4py import SLEPc  # noqa: F401
except (ImportError, RuntimeError) as error:
    raise ImportError(_ADVICE.format(error=error)) from error


def _pin_blas() -> None:
    """Give each BLAS library one thread, unless the user has chosen a number."""
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is pinned too)
    from threadpoolctl import threadpool_limits

    if not any(name in os.environ for name in _THREAD_VARIABLES):
        threadpool_limits(limits=1, user_api="blas")


_pin_blas()
