"""Compose well-posed weak forms at random, and compare models of them with plain DOLFINx.

    python tests/helpers/random_forms.py FIRST_SEED END_SEED

Each field enters as ``(u - offset) / scale`` and each equation has a weight. All of these are
constants, so one compiled form is tried in many units, and DOLFINx solves it in units of one.
"""

import sys
import time
import traceback

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
import weak_forms as forms
from dolfinx import fem, mesh

import dolfinx_enkf as da
from dolfinx_enkf.pde.forms.rules import one_point_rules, with_explicit_rules
from dolfinx_enkf.pde.forms.terms import lowered
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.pde.kernels.assembly import assemble_vector
from dolfinx_enkf.pde.kernels.jit import compile_form

SHARED = {"ghost_mode": mesh.GhostMode.shared_facet}
MESHES = [
    lambda comm: mesh.create_unit_interval(comm, 9, **SHARED),
    lambda comm: mesh.create_unit_square(comm, 3, 3, **SHARED),
    lambda comm: mesh.create_unit_square(comm, 3, 2, forms.QUADRILATERAL, **SHARED),
    lambda comm: mesh.create_unit_cube(comm, 2, 1, 1, **SHARED),
]
ELEMENTS = [
    {"family": "Lagrange", "degree": 1},
    {"family": "Lagrange", "degree": 1},
    {"family": "Lagrange", "degree": 2},
    {"family": "DG", "degree": 0},
    {"family": "DG", "degree": 1},
    {"family": "Lagrange", "degree": 1, "shape": (2,)},
    {"family": "DG", "degree": 0, "shape": (2, 2), "symmetry": True},
]
SUBDOMAINS = ["everywhere", 1, 2, (1, 2), (2, 3), (1, 2, 3)]
# All are continuous, so that the steps have a solution. The fields lie between 0.2 and 0.8.
NONLINEAR = [
    lambda a: a**2,
    lambda a: a**3 - a,
    lambda a: ufl.exp(-1 / (2 + a)),
    lambda a: ufl.sqrt(2 + a),
    lambda a: 1 / (2 + a),
    lambda a: (2 + a) ** 1.5,
    lambda a: ufl.tanh(a),
    lambda a: abs(a - 0.5),
    lambda a: ufl.max_value(a - 0.55, 0),
    lambda a: ufl.min_value(a, 0.45),
    lambda a: ufl.conditional(a > 0.4, (a - 0.4) ** 2, 0),
    lambda a: ufl.conditional(ufl.And(a > 0.3, a < 0.6), (a - 0.3) * (0.6 - a), 0),
    lambda a: ufl.max_value(a - 30, 0),
]


class RandomForm:
    """A residual, and what is known of it by construction."""

    def __init__(self, seed, comm):
        self.rng = np.random.default_rng(seed)
        self.mesh = self.pick(MESHES)(comm)
        cell, count = self.mesh.basix_cell(), int(self.rng.integers(1, 4))
        elements = [basix.ufl.element(cell=cell, **self.pick(ELEMENTS)) for _ in range(count)]
        self.mixed = count > 1
        self.V, self.u, self.u_t, v = forms.unknowns(
            self.mesh, basix.ufl.mixed_element(elements) if self.mixed else elements[0]
        )
        self.tests = self._split(v)
        self.differential = self.rng.permutation([True, *(self.rng.random(count - 1) < 0.5)])
        self.nonlinear = np.zeros(count, dtype=bool)
        self.offsets, self.scales, self.weights = (
            [fem.Constant(self.mesh, 1.0) for _ in range(count)] for _ in range(3)
        )
        units = list(zip(self.offsets, self.scales, strict=True))
        self.fields = [
            (x - offset * _ones(x)) / scale
            for x, (offset, scale) in zip(self._split(self.u), units, strict=True)
        ]
        self.rates = [
            x / scale for x, scale in zip(self._split(self.u_t), self.scales, strict=True)
        ]
        self._add_data()
        self.F = sum(self._backbone(i) for i in range(count))
        self.F += sum(self._term() for _ in range(self.rng.integers(3, 8)))
        held = [*self.F.coefficients(), *self.F.constants()]
        self.parameters = [p for p in self.parameters if any(p.coefficient is x for x in held)]

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def rows(self, field):
        """Return the local rows of one of the composed fields."""
        if not self.mixed:
            return np.arange(len(self.u.x.array))
        return np.unique(self.V.sub(field).dofmap.list)

    def set_units(self, *, ones=False):
        for offset, scale, weight in zip(self.offsets, self.scales, self.weights, strict=True):
            scale.value, weight.value = (1, 1) if ones else 10 ** self.rng.uniform(-9, 9, 2)
            offset.value = 0 if ones else scale.value * self.pick([0, 0, -3, 273])

    def in_units(self, values, *, rate=False):
        result = values.copy()
        for field, (offset, scale) in enumerate(zip(self.offsets, self.scales, strict=True)):
            rows = self.rows(field)
            result[rows] = scale.value * values[rows] + (0 if rate else offset.value)
        return result

    def assert_close(self, ours, theirs, sizes, what):
        """Compare in each field, to an error that is given for each of them."""
        for field, size in enumerate(sizes):
            gap = forms.largest(self.mesh.comm, (ours - theirs)[self.rows(field)])
            assert gap <= size, f"{what} is off by {gap:.2g} in field {field}, not {size:.2g}"

    def _split(self, function):
        return ufl.split(function) if self.mixed else [function]

    def _add_data(self):
        domain, x = self.mesh, ufl.SpatialCoordinate(self.mesh)
        top = domain.topology.dim
        cells, facets = _tags(domain, top), _tags(domain, top - 1)
        self.measures = {
            kind: ufl.Measure(kind, domain, subdomain_data=cells if kind == "dx" else facets)
            for kind in ("dx", "ds", "dS")
        }
        constant = fem.Constant(domain, 0.7)
        given, unknown = (forms.smooth(fem.functionspace(domain, ("Lagrange", 1))) for _ in "ab")
        self.parameters = [
            da.Parameter(constant, name="constant", std=1),
            da.Parameter(unknown, name="field", std=1, length=1, positive=True),
        ]
        step = ufl.conditional(x[0] < 0.437, 1.0, 0.3)
        self.data = [1, 1, 1, fem.Constant(domain, 0.5), given, ufl.sin(x[0]), x[0] ** 2, step]
        element = basix.ufl.quadrature_element(domain.basix_cell(), degree=3)
        self.at_points = fem.Function(fem.functionspace(domain, element))
        self.at_points.x.array[:] = 0.6

    def _backbone(self, i):
        """Return terms that dominate the rest."""
        field, test, dx = self.fields[i], self.tests[i], self.measures["dx"]
        storage = self.rates[i] if self.differential[i] else 10 * (field - 0.5 * _ones(field))
        diffusion = 0.05 * ufl.inner(ufl.grad(field), ufl.grad(test))
        return self.weights[i] * (ufl.inner(storage, test) + diffusion) * dx

    def _term(self):
        i, kind = self.rng.integers(len(self.fields)), self.pick(["dx", "dx", "ds", "dS"])
        degree = self.pick([None, None, 1, 2, 4])

        def scalar(x):
            x = x[tuple(int(self.rng.integers(n)) for n in x.ufl_shape)] if x.ufl_shape else x
            return x(self.pick("+-")) if kind == "dS" else x

        coefficient = self.pick([*self.data, *(p.coefficient for p in self.parameters)])
        self.nonlinear[i] |= any(coefficient is p.coefficient for p in self.parameters)
        term = scalar(ufl.as_ufl(coefficient))
        if kind == "dx" and self.rng.random() < 0.1:
            term *= self.at_points
        shape = self.pick(["load", "linear", "flux", "function", "function", "product", "storage"])
        test, field = scalar(self.tests[i]), scalar(self.pick(self.fields))
        function = self.pick(NONLINEAR)(scalar(self.pick(self.fields)))
        if shape == "flux" and self.rng.random() < 0.5:
            term *= 0.1 * (field.dx(0) + 1) * test.dx(0)
        elif shape == "flux":
            term *= 0.1 * function * (scalar(self.fields[i]).dx(0) + 1) * (test.dx(0) + test)
            self.nonlinear[i] = True
        elif shape in ("load", "linear"):
            term *= (1 if shape == "load" else field + 1) * test
        else:
            stored = shape == "storage" and self.differential[i]
            other = 0.1 * scalar(self.rates[i]) if stored else field if shape == "product" else 1
            term *= function * other * test
            self.nonlinear[i] = True
        measure = self.measures[kind](self.pick(SUBDOMAINS), degree=degree)
        return 0.1 * self.weights[i] * term * measure


def _ones(x):
    return ufl.as_tensor(np.ones(x.ufl_shape).tolist()) if x.ufl_shape else 1


def _tags(domain, dimension):
    """Mark the entities 1, 2 or 3 by their midpoints, so that no partition changes the marks."""
    domain.topology.create_connectivity(dimension, domain.topology.dim)
    numbering = domain.topology.index_map(dimension)
    entities = np.arange(numbering.size_local + numbering.num_ghosts, dtype=np.int32)
    middles = mesh.compute_midpoints(domain, dimension, entities)
    marks = 1 + (middles @ [7.31, 11.77, 5.13] + 0.0123).astype(np.int32) % 3
    return mesh.meshtags(domain, dimension, entities, marks)


def check_assembly(case, model):
    """Compare the residual with DOLFINx's, and its derivatives with differences of that."""
    residual, plain = model.problem.residual, compile_form(case.F)
    fixed = [p.physical(p.current()) for p in case.parameters]

    def assembled(u, u_t):
        case.u.x.array[:], case.u_t.x.array[:] = u, u_t
        return assemble_vector(plain)

    rng, weights = np.random.default_rng(0), np.array([w.value for w in case.weights])
    u, u_t, du, du_t = rng.uniform(0.2, 0.8, (4, len(case.u.x.array)))
    u, (u_t, du, du_t) = case.in_units(u), (case.in_units(x, rate=True) for x in (u_t, du, du_t))
    wide = [blocks.padded(x[:, None]) for x in (u, u_t, *fixed)]
    assert residual.verify(wide, 0, tangent=True)
    case.assert_close(residual(wide, 1)[:, 0], assembled(u, u_t), 1e-11 * weights, "the residual")
    for factors in np.eye(2):
        ours = residual.jacobian([u, u_t, *fixed], *factors) @ (factors @ [du, du_t])
        h = 1e-6 * factors
        ahead, behind = (assembled(u + s * h[0] * du, u_t + s * h[1] * du_t) for s in (1, -1))
        case.assert_close(ours, (ahead - behind) / 2e-6, 1e-5 * weights, "the Jacobian")


def dolfinx_is_wrong(case):
    """Tell whether DOLFINx's value of the form is not the sum of its values for each rule."""
    by_rule = {}
    for integral in case.F.integrals():
        by_rule.setdefault(repr(integral.metadata()), []).append(integral)
    if not one_point_rules(with_explicit_rules(lowered(case.F))):
        return False
    rng, whole = np.random.default_rng(0), compile_form(case.F)
    parts = [compile_form(ufl.Form(part)) for part in by_rule.values()]
    for largest in (0.8, 60.0):  # the second passes every threshold
        u, u_t = rng.uniform(0.2, largest, (2, len(case.u.x.array)))
        case.u.x.array[:], case.u_t.x.array[:] = case.in_units(u), case.in_units(u_t, rate=True)
        expected = sum(map(assemble_vector, parts))
        for rows in map(case.rows, range(len(case.fields))):
            gap = forms.largest(case.mesh.comm, (assemble_vector(whole) - expected)[rows])
            if gap > 1e-11 * forms.largest(case.mesh.comm, expected[rows]):
                return True
    return False


def check(seed, comm=MPI.COMM_WORLD, units=4):
    """Check one form in several systems of units."""
    case = RandomForm(seed, comm)
    case.set_units(ones=True)
    start = forms.smooth(case.V) if not case.V.ufl_element().is_symmetric else fem.Function(case.V)
    expected = None
    for _ in range(units):
        options = {"dt": 0.1, "theta": 1, "parameters": case.parameters}
        if expected is None:
            expected = forms.newton_loop(
                da.Model(case.F, case.u, case.u_t, **options), start, 0, 0.2
            )
        case.set_units()
        case.u.x.array[:] = case.in_units(start.x.array)
        model = da.Model(case.F, case.u, case.u_t, **options)
        structure = model.problem.structure
        if case.mixed:
            assert structure.differential.tolist() == case.differential.tolist()
            assert structure.linear_algebra == (not case.nonlinear[~case.differential].any())
        found = model.advance(case.u, 0, 0.2).x.array
        sizes = [1e-7 * scale.value for scale in case.scales]
        case.assert_close(found, case.in_units(expected.x.array), sizes, "the state")
        if reason := model.problem.residual.slow_because:
            assert "one quadrature point" in reason, reason
            assert dolfinx_is_wrong(case), reason
        elif not dolfinx_is_wrong(case):
            check_assembly(case, model)


if __name__ == "__main__":
    failures = 0
    for seed in range(*map(int, sys.argv[1:3])):
        began = time.perf_counter()
        try:
            check(seed)
            print(f"seed {seed} passed in {time.perf_counter() - began:.0f} s", flush=True)
        except Exception:
            failures += 1
            print(f"seed {seed} FAILED\n{traceback.format_exc(limit=-3)}", flush=True)
    sys.exit(bool(failures))
