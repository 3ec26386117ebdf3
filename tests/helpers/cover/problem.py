"""The problems of ``exact.py`` as a user would write them, in any units."""

from typing import NamedTuple

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

import dolfinx_enkf as da
from cover import exact


class Units(NamedTuple):
    """What one plain unit of each quantity measures, and where space and time start."""

    length: float = 1.0
    time: float = 1.0
    field: float = 1.0
    product: float = 1.0
    source: float = 1.0
    west: float = 0.0
    epoch: float = 0.0

    def at(self, x):
        return self.west + self.length * x

    def when(self, time):
        return self.epoch + self.time * time

    def of(self, parameter):
        return self.field if parameter == "w" else self.source


UNITS = {
    "plain": Units(),
    "tiny": Units(length=1e-7, time=1e-9, field=1e-12, product=1e-4, source=1e-18),
    "huge": Units(length=1e7, time=3e9, field=1e9, product=1e3, source=1e14),
    "far off": Units(length=240.0, time=1200.0, west=5e6, epoch=1.7e9),
}


class Problem:
    """A case's model on a mesh of some cells."""

    def __init__(self, case, comm, cells, folder):
        self.case = case
        self.units = units = UNITS[case.units]
        self.mesh = mesh.create_interval(comm, cells, [units.at(0.0), units.at(1.0)])
        self.space = V = fem.functionspace(self.mesh, ("Lagrange", 1))
        self.u, self.product = fem.Function(V), fem.Function(V)
        self.coefficients = {key: self._constant(0.0) for key in "aw"} | {"f": fem.Function(V)}
        self.set_parameters(exact.GUESSES)
        wall = fem.locate_dofs_geometrical(V, self._near(exact.wall_of(case)))
        self.bc = fem.dirichletbc(self.coefficients["w"], wall, V)
        self.pushed = self._constant(0.0)
        self.options = {"bcs": [self.bc], "parameters": self._parameters(), "names": "u"}
        if case.forcing:
            self.options["update"] = self._forcing(folder)
        self.model = self._model()

    def plain(self, x):
        """Return the plain positions of some points."""
        return (x[0] - self.units.west) / self.units.length

    def set_parameters(self, values):
        for key, value in values.items():
            given = self.coefficients[key]
            (given.x.array if key == "f" else given.value)[...] = self.units.of(key) * value

    def _constant(self, value):
        return fem.Constant(self.mesh, float(value))

    def _near(self, place):
        return lambda x: np.abs(self.plain(x) - place) < 1e-6

    def _parameters(self):
        if not (name := exact.unknown_of(self.case)):
            return []
        units = self.units
        drift = exact.DRIFT * (self.case.unknown == "drifting") / np.sqrt(units.time)
        unknown = da.Parameter(
            self.coefficients[name],
            name=name,
            std=exact.SPREADS[name] * units.of(name),
            length=exact.FIELD_LENGTH * units.length if name == "f" else None,
            drift=drift * units.of(name),
        )
        return [unknown]

    def _forcing(self, folder):
        rows = [f"{float(self.units.when(t))!r},{g}\n" for t, g in exact.FORCING]
        file = folder / f"forcing {self.mesh.comm.rank} of {id(self)}.csv"
        file.write_text("time,g\n" + "".join(rows))
        return da.read_forcing(file, "g", into=self.pushed, origin=0.0)

    def _model(self):
        units, kind, options, c = self.units, self.case.model, self.options, self._constant
        V, u = self.space, self.u
        u_t, u_tt, u_n, u_nn, shape = (fem.Function(V) for _ in range(5))
        v, dx, dt = ufl.TestFunction(V), ufl.dx, exact.DT * units.time
        T = c(units.time)
        diffusivity, decay = c(exact.DIFFUSIVITY * units.length**2), c(exact.DECAY)
        shape.interpolate(lambda x: np.abs(self.plain(x) - 0.5))
        a, f = self.coefficients["a"], self.coefficients["f"]
        source = c(units.field / units.source) * (a + f) + c(units.field) * self.pushed * shape

        def balance(u):
            return (diffusivity * u.dx(0) * v.dx(0) + (decay * u - source) * v) * dx

        if kind == "steady":
            return da.Model.steady(balance(u), u, **options)
        if kind == "one state":
            F = (u - u_n) / exact.DT * v * dx + balance(u)
            return da.Model.from_step(F, u, u_n, dt=dt, **options)
        if kind == "two states":
            F = (1.5 * u - 2 * u_n + 0.5 * u_nn) / exact.DT * v * dx + balance(u)
            return da.Model.from_step(F, u, [u_n, u_nn], dt=dt, **options)
        if kind == "solver":
            trial = ufl.TrialFunction(V)
            step = self._own_step((trial - u) / exact.DT * v * dx + balance(trial))
            return da.Model.from_solver(u, step, dt=dt, **options)
        if kind == "wave":
            F = T * (T * u_tt + c(exact.DAMPING) * u_t) * v * dx + balance(u)
            return da.Model(F, u, u_t, u_tt=u_tt, dt=dt, **options)
        F = T * u_t * v * dx + balance(u)
        if kind == "blocked":
            W = V.clone()
            self.product, p_t, q = fem.Function(W), fem.Function(W), ufl.TestFunction(W)
            made = decay * c(units.product / units.field) * u
            G = ((T * p_t - made) * q + diffusivity * self.product.dx(0) * q.dx(0)) * dx
            options["names"] = ["u", "product"]
            return da.Model([F, G], [u, self.product], [u_t, p_t], dt=dt, **options)
        return da.Model(F, u, u_t, dt=dt, mpc=self._ties(), **options)

    def _ties(self):
        if self.case.model != "periodic":
            return None
        import dolfinx_mpc

        # By global numbers, since dolfinx_mpc's own search has tolerances that depend on units.
        rows, comm = self.space.dofmap.index_map, self.mesh.comm
        west, east = (fem.locate_dofs_geometrical(self.space, self._near(x)) for x in (0, 1))
        owned = [(n, comm.rank) for n in rows.local_to_global(west[west < rows.size_local])]
        [(master, owner)] = [one for theirs in comm.allgather(owned) for one in theirs]
        mpc = dolfinx_mpc.MultiPointConstraint(self.space)
        masters, owners = np.full(len(east), master), np.full(len(east), owner, np.int32)
        offsets = np.arange(len(east) + 1, dtype=np.int32)
        mpc.add_constraint(self.space, east, masters, np.ones(len(east)), owners, offsets)
        mpc.finalize()
        return mpc

    def _own_step(self, F):
        a, L = fem.form(ufl.lhs(F)), fem.form(ufl.rhs(F))
        matrix = dolfinx.fem.petsc.assemble_matrix(a, bcs=[self.bc])
        matrix.assemble()
        solver = PETSc.KSP().create(self.mesh.comm)
        solver.setOperators(matrix)
        solver.setType("preonly")
        solver.getPC().setType("redundant" if self.mesh.comm.size > 1 else "lu")
        load = fem.Function(self.space)

        def step(t, dt):
            load.x.array[:] = 0
            fem.assemble_vector(load.x.array, L)
            fem.apply_lifting(load.x.array, [a], [[self.bc]])
            load.x.scatter_reverse(dolfinx.la.InsertMode.add)
            self.bc.set(load.x.array)
            solver.solve(load.x.petsc_vec, self.u.x.petsc_vec)
            self.u.x.scatter_forward()

        return step
