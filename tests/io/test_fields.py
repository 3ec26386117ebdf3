"""Fields for ParaView, read back with meshio, and stored states of the same spaces."""

import functools
import math

from mpi4py import MPI

import basix.ufl
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from recorded_run import filter_on, recording, series, shared, square

import dolfinx_enkf as da
from dolfinx_enkf.io.output.nodes import Nodes
from dolfinx_enkf.reduction.bases.storage import read_basis, write_basis

WORLD = MPI.COMM_WORLD
ODD = 'a<b & "c" é'


def cubic(x):
    return x[0] ** 3 - 2 * x[0] * x[1] + x[2] ** 2


def flow(x):
    return np.stack([x[0] * x[1], 1 - x[1] ** 2])


def element(family, degree, **options):
    return basix.ufl.element(family, "triangle", degree, **options)


# An element, and the name and the values of each field.
SPACES = {
    "mixed": (
        basix.ufl.mixed_element([element("P", 2, shape=(2,)), element("P", 3), element("DG", 1)]),
        {"velocity": flow, ODD: cubic, "=p": lambda x: x[0] - x[1]},
    ),
    "vector": (element("P", 1, shape=(2,)), {"east": lambda x: x[1], "north": lambda x: -x[0]}),
    "Raviart-Thomas": (element("RT", 1), {"flux": lambda x: 1 + x[:2]}),
}


@functools.cache
def problem(name, ranks):
    """Return a model in which nothing moves, and a state of it."""
    which, formulas = SPACES[name]
    V = fem.functionspace(mesh.create_unit_square(da.split(WORLD, ranks), 3, 2), which)
    u, u_t, state = fem.Function(V), fem.Function(V), fem.Function(V)
    F = ufl.inner(u_t, ufl.TestFunction(V)) * ufl.dx
    for number, formula in enumerate(formulas.values()):
        (state.sub(number) if V.num_sub_spaces else state).interpolate(formula)
    return da.Model(F, u, u_t, dt=1.0, names=list(formulas)), state


class Around(da.priors.Prior):
    """Members that differ from the mean by the same number in every unknown."""

    def deviations(self, rngs):
        return np.ones((self.model.size, 1)) * np.array([rng.normal() for rng in rngs])


@pytest.mark.mpi
@pytest.mark.parametrize("name", SPACES)
def test_fields_have_their_names_and_values(tmp_path, name):
    out, (model, state) = shared(tmp_path), problem(name, WORLD.size)
    sensors = da.FunctionSensors(model, lambda _: [0.0], size=1, std=1.0)
    enkf = da.EnKF(model, sensors, Around(model, state), members=4, inflation=None)
    (estimate,) = da.record(enkf, [(2.5, [np.nan])], out, progress="off")
    shift = max(WORLD.allgather((estimate.mean.x.array - state.x.array).max(initial=-np.inf)))
    std = max(WORLD.allgather(estimate.std.x.array.max(initial=0)))
    ((time, path),) = series(out)
    read = meshio.read(path)
    assert time == 2.5
    if name == "Raviart-Thomas":  # its unknowns are not values, so they have no pointwise std
        assert {key: x.shape[1] for key, x in read.point_data.items()} == {"flux_mean": 3}
        return
    assert len(read.point_data) == 2 * len(model.names)
    for field, formula in SPACES[name][1].items():
        expected = np.atleast_2d(formula(read.points.T)).T + shift
        for moment, values in [("mean", expected), ("std", std)]:
            found = read.point_data[f"{field}_{moment}"].reshape(len(read.points), -1)
            np.testing.assert_allclose(found[:, : expected.shape[1]], values, atol=1e-12)


@pytest.mark.mpi
@pytest.mark.parametrize("name", SPACES)
def test_stored_states_keep_their_meaning_on_another_partition(tmp_path, name):
    path = shared(tmp_path) / "basis.h5"
    (writer, written), (reader, expected) = problem(name, WORLD.size), problem(name, 1)
    write_basis(path, writer, writer.unwrap(written)[:, None], [1], [0.0])
    np.testing.assert_array_equal(read_basis(path, writer)[0][:, 0], writer.unwrap(written))
    if name == "Raviart-Thomas" and WORLD.size > 1:
        with pytest.raises(ValueError, match="ranks_per_member"):
            read_basis(path, reader)
    else:
        modes = read_basis(path, reader)[0]
        np.testing.assert_allclose(modes[:, 0], reader.unwrap(expected), atol=1e-13)


@pytest.mark.mpi
@pytest.mark.parametrize("family", ["Lagrange", "DG"])
@pytest.mark.parametrize(
    "cell", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
def test_small_cells_fill_the_mesh_and_carry_a_cubic(cell, family):
    kind = mesh.CellType[cell]
    dimension = mesh.cell_dim(kind)
    msh = [
        lambda: mesh.create_unit_interval(WORLD, 4),
        lambda: mesh.create_unit_square(WORLD, 2, 3, kind),
        lambda: mesh.create_unit_cube(WORLD, 2, 2, 1, kind),
    ][dimension - 1]()
    field = fem.Function(fem.functionspace(msh, (family, 3)))
    field.interpolate(cubic)
    nodes = Nodes([field.function_space], 0)
    values = nodes.values(field)
    if WORLD.rank:
        return
    np.testing.assert_allclose(values[:, 0], cubic(nodes.points.T), atol=1e-12)
    corners = nodes.points[nodes.cells][:, :, :dimension]
    simplex = corners.shape[1] == dimension + 1
    edges = corners[:, [1, 2, 3][:dimension] if simplex else [1, 3, 4][:dimension]] - corners[:, :1]
    volumes = np.linalg.det(edges) / (math.factorial(dimension) if simplex else 1)
    np.testing.assert_allclose(volumes, 1 / len(volumes))  # positive: none is inside out
    assert len(np.unique(corners.mean(axis=1).round(9), axis=0)) == len(corners)


@pytest.mark.mpi
def test_jumps_are_kept():
    field = fem.Function(fem.functionspace(mesh.create_unit_square(WORLD, 2, 2), ("DG", 0)))
    field.interpolate(cubic)
    nodes = Nodes([field.function_space], 0)
    values = nodes.values(field)[nodes.cells, 0]
    middles = cubic(nodes.points[nodes.cells].mean(axis=1).T)
    np.testing.assert_allclose(values, np.repeat(middles[:, None], 3, axis=1))


@functools.cache
def with_parameters(ranks):
    msh = mesh.create_unit_interval(da.split(WORLD, ranks), 4)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, u_t, source = fem.Function(V), fem.Function(V), fem.Function(V)
    rates = fem.Constant(msh, [1.0, 2.0])
    unknown = [
        da.Parameter(source, name="source", std=1.0, length=0.5),
        da.Parameter(rates, name="rate", std=0.1),
    ]
    F = (u_t + rates[0] * u - rates[1] - source) * ufl.TestFunction(V) * ufl.dx
    model = da.Model(F, u, u_t, dt=0.1, parameters=unknown)
    return filter_on(model, da.EnKF, points=[[0.5]], members=6, inflation=None)


@pytest.mark.mpi
def test_unknown_parameters_survive_a_restart_on_another_partition(tmp_path):
    out, rows = shared(tmp_path), [(0.0, [0.1]), (0.1, [0.3]), (0.2, [0.4])]
    list(da.record(with_parameters(WORLD.size), rows[:2], out, progress="off"))
    (resumed,) = da.record(with_parameters(1), rows, out, resume=True, progress="off")
    *_, whole = with_parameters(1).assimilate(rows)
    np.testing.assert_allclose(resumed.parameters["rate"], whole.parameters["rate"], rtol=1e-6)
    sources = (estimate.parameters["source"][0].x.array for estimate in (resumed, whole))
    np.testing.assert_allclose(*sources, atol=1e-6)


def test_unknown_parameters_go_to_the_fields_and_the_history(tmp_path):
    enkf = with_parameters(1)
    V = enkf.model.function_space
    *_, last = da.record(enkf, [(0.0, [0.1]), (0.1, [0.3])], tmp_path, progress="off")
    read, history = meshio.read(series(tmp_path)[-1][1]), da.read_history(tmp_path)
    ours, theirs = (np.argsort(x[:, 0]) for x in (read.points, V.tabulate_dof_coordinates()))
    for k, moment in enumerate(["mean", "std"]):
        field, constants = last.parameters["source"][k], last.parameters["rate"][k]
        np.testing.assert_allclose(read.point_data[f"source_{moment}"][ours], field.x.array[theirs])
        assert history[f"{moment}_rate[1]"][-1].item() == pytest.approx(constants[1])


def test_fields_every(tmp_path):
    list(recording(filter_on(square()), 5, tmp_path, fields_every=2))
    assert [time for time, _ in series(tmp_path)] == [0.0, 0.1, 0.2]
    list(recording(filter_on(square()), 2, tmp_path, fields_every=None, overwrite=True))
    assert not list(tmp_path.rglob("*.vtu")) and not (tmp_path / "fields.pvd").exists()
