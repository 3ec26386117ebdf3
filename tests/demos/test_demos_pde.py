"""The demos of users' own problems, run small."""

from mpi4py import MPI

import meshio
import numpy as np
import pytest
from dolfinx import io
from matplotlib import image

import cylinder
import dolfinx_enkf as da
import ipcs_channel
import reaction_diffusion
import tutorial_heat


def run(demo, folder, flags):
    """Return a demo's last estimate and its history, once it has drawn its picture."""
    last = demo.main([*flags.split(), "--out", str(folder)])
    assert image.imread(folder / "fields.png").std() > 0.1
    return last, da.read_history(folder)


def test_the_tutorial_finds_the_conductivity(tmp_path):
    last, _ = run(tutorial_heat, tmp_path, "--cells 12 --windows 10 --members 12 150")
    mean, _ = last.parameters["conductivity"]
    true = tutorial_heat.true_conductivity(mean.function_space.tabulate_dof_coordinates().T)
    before, after = (np.linalg.norm(np.log(k / true)) for k in (tutorial_heat.GUESS, mean.x.array))
    assert after < 0.7 * before


def test_the_jet_is_found_in_a_flow_with_its_own_solver(tmp_path):
    flags = f"--cells 6 --windows 6 --members 8 24 --out {tmp_path}"
    last, error = ipcs_channel.main(flags.split())
    mean, std = last.parameters["jet"]
    assert abs(mean - 9) < 3 * std < 1.5 and error < 2 * last.spread


@pytest.mark.slow
def test_the_temperature_is_found_from_the_fuel(tmp_path):
    last, history = run(reaction_diffusion, tmp_path, "--cells 5 --windows 15 --members 16 400")
    assert history["error"][-1] < 0.15 * history["spread"][0]
    assert last.surrogate_steps == ("linear",)


@pytest.mark.slow
def test_the_cylinder_runs(tmp_path):
    _, history = run(cylinder, tmp_path, "--spin-up 0.05 --windows 2 --members 4 24")
    assert history["error"][-1] < 0.05


@pytest.mark.slow
def test_the_vortex_street_and_the_viscosity_are_found(tmp_path):
    last, history = run(cylinder, tmp_path, "--members 12 240")
    assert history["error"][-1] < 0.25 * history["spread"][0]
    assert last.surrogate_steps != ("full order",)
    mean, std = last.parameters["viscosity"]
    assert abs(mean - cylinder.TRUE_VISCOSITY) < 3 * std < 0.25 * cylinder.GUESSED_VISCOSITY


def test_the_xdmf_mesh_is_the_gmsh_mesh():
    gmsh = meshio.read(cylinder.MESH.with_suffix(".msh"))
    with io.XDMFFile(MPI.COMM_SELF, cylinder.MESH, "r", io.XDMFFile.Encoding.ASCII) as file:
        msh = file.read_mesh()
        msh.topology.create_connectivity(1, 2)
        tags = file.read_meshtags(msh, "facets")
    assert len(msh.geometry.dofmaps[0]) == len(gmsh.cells_dict["triangle"])
    np.testing.assert_allclose(np.sort(msh.geometry.x, 0), np.sort(gmsh.points, 0), atol=1e-12)
    lines = gmsh.cell_data_dict["gmsh:physical"]["line"]
    assert np.bincount(tags.values).tolist() == np.bincount(lines).tolist()
