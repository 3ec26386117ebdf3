"""FFCx gives a kernel to each group of subdomains, so one subdomain can be in several kernels."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.pde.kernels.assembly import LaneForm, assemble_vector
from dolfinx_enkf.pde.kernels.jit import compile_form


@pytest.mark.mpi
def test_every_kernel_that_lists_a_subdomain_runs_on_it_once():
    square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)

    def measure(name, dimension):
        square.topology.create_connectivity(dimension, 2)
        entities = np.arange(square.topology.index_map(dimension).size_local, dtype=np.int32)
        thirds = 1 + 2.99 * mesh.compute_midpoints(square, dimension, entities)[:, 0]
        tags = mesh.meshtags(square, dimension, entities, thirds.astype(np.int32))
        return ufl.Measure(name, square, subdomain_data=tags)

    V = fem.functionspace(square, ("Lagrange", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    u.interpolate(lambda x: 1 + x[0] * x[1])
    F = 0
    for d, side in [(measure("dx", 2), None), (measure("ds", 1), None), (measure("dS", 1), "+")]:
        w, test = (u, v) if side is None else (u(side), v(side))
        F += (
            w**2 * test * d((1, 2), degree=3)
            + w**3 * test * d((2, 3), degree=4)
            + w**4 * test * d(2)
            + w * test * d
        )
    compiled = compile_form(F)
    ids = [
        compiled.ufcx_form.form_integral_ids[k]
        for k in range(compiled.ufcx_form.form_integral_offsets[1])
    ]
    assert ids.count(2) > 1
    found = blocks.zeros(len(u.x.array), blocks.LANES)
    LaneForm.compile(F, [u], compiled).add([blocks.padded(u.x.array[:, None])], found, 1)
    np.testing.assert_allclose(found[:, 0], assemble_vector(compiled), rtol=1e-12)
