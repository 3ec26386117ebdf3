"""Hand a user's options to PETSc's solvers, and notice those that none of them reads."""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

_PREFIXES = (f"enkf{number}_" for number in itertools.count())
# We check convergence ourselves, and can then name the member.
_OURS = ("snes_error_if_not_converged", "ksp_error_if_not_converged")
_MULTIGRID = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-11}


class Options:
    """PETSc options without a prefix.

    Attributes:
        given: The options.
        unread: The names that no solver has asked for so far.
        purpose: What is solved for, if a solve that does not converge is to raise an error.
    """

    def __init__(self, given: Mapping[str, Any] | None = None, purpose: str | None = None) -> None:
        self.purpose = purpose
        named = {name.lstrip("-"): value for name, value in (given or {}).items()}
        self.given = {name: value for name, value in named.items() if name not in _OURS}
        self.unread = set(self.given)

    @classmethod
    def definite(cls, purpose: str, *, direct: bool) -> "Options":
        """Return those for a symmetric positive definite matrix of our own."""
        return cls(None if direct else _MULTIGRID, purpose)

    @property
    def linear(self) -> dict[str, Any]:
        """Those for the linear solver."""
        return {name: value for name, value in self.given.items() if not name.startswith("snes_")}

    @property
    def direct(self) -> bool:
        """Whether the linear solver factorises the whole matrix."""
        return self.given.get("pc_type", "lu") in ("lu", "cholesky")

    def linear_defaults(self) -> dict[str, Any]:
        """Return a linear solver, an LU factorisation, as far as the user has not chosen one."""
        defaults: dict[str, Any] = {"ksp_rtol": 1e-8}
        if self.direct:
            defaults |= {"ksp_type": "preonly", "pc_type": "lu"}
            if PETSc.Sys.hasExternalPackage("mumps"):
                defaults["pc_factor_mat_solver_type"] = "mumps"
        return defaults

    @contextmanager
    def offered(self, solver: Any, values: Mapping[str, Any]) -> Iterator[None]:
        """Put ``values`` in PETSc's database for ``solver``, for the length of a ``with`` block."""
        if not solver.getOptionsPrefix():
            solver.setOptionsPrefix(next(_PREFIXES))
        prefix = solver.getOptionsPrefix()
        database = PETSc.Options(prefix)
        for name, value in values.items():
            database[name] = value
        try:
            yield
        finally:
            self.unread -= {name for name in self.unread if PETSc.Options().used(prefix + name)}
            for name in values:
                del database[name]

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Report an error of PETSc in the ``with`` block as one in these options."""
        try:
            yield
        except PETSc.Error as error:
            if not self.given:
                raise
            raise ValueError(f"PETSc refused petsc_options={self.given}: {error}") from error
