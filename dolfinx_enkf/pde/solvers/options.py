"""Hand a user's options to PETSc's solvers, and notice those that none of them reads."""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

_PREFIXES = (f"enkf{number}_" for number in itertools.count())
# We check convergence ourselves, and can then name the member.
_OURS = ("snes_error_if_not_converged", "ksp_error_if_not_converged")


class Options:
    """PETSc options without a prefix.

    Attributes:
        given: The options.
        unread: The names that no solver has asked for so far.
    """

    def __init__(self, given: Mapping[str, Any] | None = None) -> None:
        named = {name.lstrip("-"): value for name, value in (given or {}).items()}
        self.given = {name: value for name, value in named.items() if name not in _OURS}
        self.unread = set(self.given)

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
