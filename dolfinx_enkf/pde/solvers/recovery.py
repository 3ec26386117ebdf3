"""Make a PETSc solver fit for use again after it has failed.

PETSc returns from an error without undoing what the solve had begun: vectors stay locked, and a
preconditioner still counts itself as in use. petsc4py has no calls for either, so they are undone
through PETSc's C interface. And once MUMPS has failed, PETSc never lets it factorise again.
"""

import ctypes
import functools
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from petsc4py import PETSc

# MUMPS's settings for ordering, scaling, memory, null pivots and compression.
_MUMPS_ICNTL = (6, 7, 8, 10, 12, 13, 14, 22, 23, 24, 25, 28, 29, 35)
_MUMPS_CNTL = (1, 2, 3, 4, 5, 7)


@contextmanager
def recovering(snes: PETSc.SNES) -> Iterator[None]:
    """Mend a solver if the ``with`` block fails, and raise a callback's exception as itself."""
    try:
        yield
    except BaseException as error:
        recover(snes)
        if (cause := original(error)) is error:
            raise
        raise cause from None


def original(error: BaseException) -> BaseException:
    """Return the exception of the Python callback that a PETSc error stands for, or else itself."""
    while isinstance(error, PETSc.Error) and error.__cause__ is not None:
        error = error.__cause__
    return error


def recover(solver: Any) -> None:
    """Mend a KSP, SNES, TS or TAO whose solve has ended badly, with the solvers inside it."""
    solvers = list(_with_inner(solver))
    linear = [one for one in solvers if isinstance(one, PETSc.KSP)]
    cut_short = [ksp for ksp in linear if _locks(ksp.getRhs().handle)]
    for one in solvers:
        for vector in _vectors(one):
            unlock(vector)
    for ksp in cut_short:
        _call("PCPostSolve", ksp.getPC().handle, ksp.handle)
    for ksp in reversed(linear):
        pc = ksp.getPC()
        if pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps":
            _renew_failed_mumps(pc)
        elif pc.getType() == "gamg":  # it would keep the interpolation of the matrix that failed
            _renew(pc)
            pc.setMGLevels(1)  # drops the smoothers too, with the solvers that are hidden in them


def unlock(vector: int) -> None:
    """Lift all locks from the vector with this handle."""
    for _ in range(_locks(vector)):
        _call("VecLockReadPop", vector)


def _locks(vector: int) -> int:
    count = ctypes.c_int()
    if vector:
        _call("VecLockGet", vector, ctypes.addressof(count))
    return count.value


def _with_inner(solver: Any) -> Iterator[Any]:
    if not solver.handle:
        return
    yield solver
    inner = []
    if isinstance(solver, PETSc.TS):
        inner = [solver.getSNES()]
    elif isinstance(solver, PETSc.SNES):
        inner = [solver.getKSP()]
    elif isinstance(solver, PETSc.KSP):
        pc = solver.getPC()
        with suppress(PETSc.Error):  # a preconditioner that is not set up has none yet
            if pc.getType() == "fieldsplit":
                inner = pc.getFieldSplitSubKSP()
            elif pc.getType() == "bjacobi":
                inner = pc.getBJacobiSubKSP()
            elif pc.getType() == "asm":
                inner = pc.getASMSubKSP()
            elif pc.getType() in ("mg", "gamg"):
                inner = [pc.getMGSmoother(level) for level in range(pc.getMGLevels())]
            elif pc.getType() == "ksp":
                inner = [pc.getKSP()]
    for one in inner:
        yield from _with_inner(one)


def _vectors(solver: Any) -> Iterator[int]:
    """Yield the handles of the vectors that a solver may have left locked."""
    vectors = [solver.getSolution()]
    if isinstance(solver, PETSc.KSP):
        vectors.append(solver.getRhs())
    elif isinstance(solver, PETSc.SNES):
        vectors += [solver.getRhs(), solver.getFunction()[0], solver.getSolutionUpdate()]
        trials = [ctypes.c_void_p(), ctypes.c_void_p()]  # the line search's point and residual
        search = solver.getLineSearch().handle
        _call("SNESLineSearchGetVecs", search, 0, 0, 0, *map(ctypes.addressof, trials))
        yield from (trial.value or 0 for trial in trials)
    for vector in filter(None, vectors):
        parts = vector.getNestSubVecs() if vector.getType() == PETSc.Vec.Type.NEST else []
        yield from (one.handle for one in (vector, *parts))


def _renew(pc: PETSc.PC) -> None:
    """Make a preconditioner set itself up again, with the same settings."""
    operators = pc.getOperators()
    pc.reset()
    pc.setOperators(*operators)
    pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)


def _renew_failed_mumps(pc: PETSc.PC) -> None:
    with suppress(PETSc.Error):  # there may be no factors yet
        old = pc.getFactorMatrix()
        if old.getMumpsInfog(1) >= 0:
            return
        integers = {number: old.getMumpsIcntl(number) for number in _MUMPS_ICNTL}
        reals = {number: old.getMumpsCntl(number) for number in _MUMPS_CNTL}
        _renew(pc)
        pc.setFactorSetUpSolverType()
        new = pc.getFactorMatrix()
        for number, integer in integers.items():
            new.setMumpsIcntl(number, integer)
        for number, real in reals.items():
            new.setMumpsCntl(number, real)


def _call(name: str, *addresses: int) -> None:
    getattr(_library(), name)(*map(ctypes.c_void_p, addresses))


@functools.cache
def _library() -> ctypes.CDLL:
    """Return petsc4py's extension, through which the PETSc that it is linked to is found."""
    return ctypes.PyDLL(PETSc.__file__)
