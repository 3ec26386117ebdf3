"""Checkpoints and saved bases: what they hold, and what they refuse."""

import dataclasses
import shutil
from pathlib import Path

from mpi4py import MPI

import h5py
import numpy as np
import pytest
from dolfinx import mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from recorded_run import (
    POINTS,
    assert_same_history,
    filter_on,
    function,
    model_on,
    observations,
    recording,
    series,
    shared,
    square,
)

import dolfinx_enkf as da
from dolfinx_enkf.ensembles.state import State
from dolfinx_enkf.reduction.bases.storage import read_basis, write_basis
from dolfinx_enkf.storage import files as stored_files
from dolfinx_enkf.storage import rows as stored_rows

DATA, WORLD = Path(__file__).parents[1] / "data", MPI.COMM_WORLD


def plane(x):
    return 1 + x[0] + 2 * x[1]


def snapshots(model):
    formulas = [lambda x, k=k: np.cos(k * x[0]) + x[1] ** k for k in range(1, 6)]
    return [function(model, formula) for formula in formulas]


FILTERS = {
    "default": filter_on,
    "three levels": lambda m: filter_on(m, da.MultifidelityEnKF, members=(2, 8, 20)),
    "fixed basis": lambda m: filter_on(
        m, da.EnKF, members=9, surrogate=da.FixedBasis(m, snapshots(m)), inflation=None
    ),
    "with memory": lambda m: filter_on(
        m,
        da.EnKF,
        members=9,
        inflation=da.Multiplicative(1.3),
        outliers=da.Outliers(),
        model_noise=da.priors.Matern(m, std=0.1, length=0.3),
    ),
}


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    path, enkf = shared(tmp_path_factory.mktemp("stored")) / "state.h5", filter_on(square())
    *_, last = enkf.assimilate(observations(2))
    da.write_checkpoint(path, enkf, last)
    return path


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.mpi] * (name == "three levels")) for name in FILTERS],
)
def test_a_restart_on_a_shared_mesh_continues_the_history(tmp_path, monkeypatch, name):
    monkeypatch.setattr(stored_rows, "_PIECE", 175)  # seven members at a time
    out, make = shared(tmp_path), FILTERS[name]
    list(recording(make(square()), 6, out / "whole"))
    list(recording(make(square()), 1, out / "parts"))
    list(recording(make(square(4, WORLD.size)), 4, out / "parts", resume=True))
    rest = recording(make(square()), 6, out / "parts", resume=True)
    assert [estimate.window for estimate in rest] == [4, 5]
    assert_same_history(out / "parts", out / "whole")
    assert not list(recording(make(square()), 6, out / "parts", resume=True))


@pytest.mark.mpi
def test_every_part_of_the_state_is_stored(tmp_path):
    path, enkf = shared(tmp_path) / "state.h5", filter_on(square())
    *_, last = enkf.assimilate(observations(2))
    block = np.random.default_rng(0).random((enkf.model.size, 3))
    state = dataclasses.replace(
        last.state,
        unresolved=block,
        memory={"a/b": np.arange(3), "none": np.zeros((0, 2))},
        fields={"flat": block[:, 0], "wide": block},
    )
    da.write_checkpoint(path, enkf, dataclasses.replace(last, state=state))
    read = da.read_checkpoint(path, enkf)
    for field in dataclasses.fields(State):
        if field.name not in ("levels", "basis"):
            np.testing.assert_equal(getattr(read, field.name), getattr(state, field.name))
    np.testing.assert_array_equal(read.basis.modes, state.basis.modes)
    assert read.basis.sizes == state.basis.sizes
    for ours, theirs in zip(read.levels, state.levels, strict=True):
        for role in ("principal", "control"):
            for name in ("values", "frame", "offset"):
                np.testing.assert_equal(
                    *(getattr(getattr(x, role), name, 0) for x in (ours, theirs))
                )
    with pytest.raises(FileExistsError):
        da.write_checkpoint(path, enkf, last)


def stretched():
    msh = mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
    msh.geometry.x[:, 0] *= 1.001
    return model_on(msh)


def other_diagonals():
    return model_on(mesh.create_unit_square(MPI.COMM_SELF, 4, 4, diagonal=mesh.DiagonalType.left))


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: filter_on(square(5)), "25 unknowns and the model's have 36"),
        (lambda: filter_on(stretched()), "another mesh, whose nodes lie up to 0.001 away"),
        (lambda: filter_on(other_diagonals()), "another mesh"),
        (lambda: filter_on(square(), seed=2), "seed 1, not 2"),
        (lambda: filter_on(square(), members=(6, 20)), r"members \[5, 20\], not \[6, 20\]"),
        (lambda: filter_on(square(), da.MultifidelityEnKF), "estimator MultilevelEnKF, not Multif"),
        (lambda: filter_on(square(), surrogate=da.FullOrder()), "surrogate AdaptiveBasis"),
        (lambda: filter_on(square(), points=POINTS[:2]), "sensors 6, not 2"),
    ],
)
def test_another_run_is_refused_with_the_reason(checkpoint, make, reason):
    with pytest.raises(ValueError, match=reason):
        da.read_checkpoint(checkpoint, make())


@settings(max_examples=25)
@given(place=st.floats(0, 1, exclude_max=True), cut=st.booleans())
def test_any_cut_or_changed_byte_is_noticed(checkpoint, place, cut):
    content, broken = bytearray(checkpoint.read_bytes()), checkpoint.with_name("broken.h5")
    position = int(place * len(content))
    content[position] ^= 0x40
    broken.write_bytes(content[:position] if cut else content)
    with pytest.raises(ValueError, match="damaged"):
        stored_files.open_sealed(broken, "checkpoint", 2)


def test_other_kinds_and_later_versions_are_refused(checkpoint, tmp_path):
    with pytest.raises(ValueError, match="is a checkpoint file, not a basis file"):
        da.FixedBasis.load(checkpoint, square())
    later = tmp_path / "later.h5"
    later.write_bytes(checkpoint.read_bytes().replace(b"checkpoint 2\n", b"checkpoint 9\n", 1))
    with pytest.raises(ValueError, match=r"version 9.*upgrade"):
        da.read_checkpoint(later, filter_on(square()))
    with pytest.raises(FileNotFoundError):
        da.read_checkpoint(tmp_path / "absent.h5", filter_on(square()))


@pytest.mark.mpi
def test_a_basis_moves_between_partitions(tmp_path):
    path, whole, cut_up = shared(tmp_path) / "basis.h5", square(), square(4, WORLD.size)
    for writer, reader in [(whole, cut_up), (cut_up, whole)]:
        modes = writer.unwrap(function(writer, plane))[:, None] * [1, -3]
        write_basis(path, writer, modes, [2, 1], [0.0, 0.5], overwrite=True)
        modes, sizes, tolerances = read_basis(path, reader)
        np.testing.assert_allclose(modes, reader.unwrap(function(reader, plane))[:, None] * [1, -3])
        assert (sizes, tolerances) == ([2, 1], [0.0, 0.5])
        WORLD.barrier()
    trained = da.FixedBasis(whole, snapshots(whole))
    with pytest.raises(FileExistsError, match="overwrite"):
        trained.save(path)
    trained.save(path, overwrite=True)
    np.testing.assert_allclose(da.FixedBasis.load(path, whole).modes, trained.modes, atol=1e-9)
    with pytest.raises(ValueError, match="does not suit this model"):
        da.FixedBasis.load(path, square(5))


@pytest.mark.mpi
def test_the_basis_of_version_1_opens():
    model = square(2, WORLD.size)
    modes, sizes, tolerances = read_basis(DATA / "basis-v1.h5", model)
    np.testing.assert_allclose(modes[:, 0], model.unwrap(function(model, plane)))
    assert (sizes, tolerances) == ([1], [0.25])


@pytest.mark.mpi
def test_the_checkpoint_of_version_1_opens_and_follows_its_description():
    path, model = DATA / "checkpoint-v1.h5", square(2)
    enkf = filter_on(model, members=(3, 6))
    state = da.read_checkpoint(path, enkf)
    with h5py.File(path, locking=False) as file:
        stored, reduced = file["positions"][()].T, file["levels/1/principal"]
        full = file["levels/0/principal/states"][()]
        lifted = reduced["offset"][()] + reduced["coordinates"][()] @ reduced["frame"][()]
    rows = np.linalg.norm(model.positions[:, None] - stored, axis=2).argmin(axis=1)
    for level, members in zip(state.levels, (full, lifted), strict=True):
        np.testing.assert_allclose(level.principal.mean()[:, 0], members.mean(axis=0)[rows])
    assert [e.window for e in enkf.assimilate(observations(3), start=state)] == [2]


@pytest.mark.mpi
def test_a_run_folder_of_version_1_opens_whole_and_goes_on(tmp_path):
    out = shared(tmp_path) / "run"
    if WORLD.rank == 0:
        shutil.copytree(DATA / "run-v1", out)
    WORLD.barrier()
    before = da.read_history(out)
    np.testing.assert_allclose(before.error, [0.46035989, 0.36464865, 0.33957866])
    np.testing.assert_allclose(before.observed, [values for _, values in observations(3)])
    assert [e.window for e in recording(filter_on(square(2)), 5, out, resume=True)] == [3, 4]
    after = da.read_history(out)
    assert after.isel(time=slice(3)).equals(before) and after.error[-1] < before.error[0]
    assert [path.exists() for _, path in series(out)] == [True] * 5


@pytest.mark.mpi
def test_a_finished_run_is_read_from_its_file_and_forecast(tmp_path):
    enkf, out = filter_on(square()), shared(tmp_path)
    (estimate,) = recording(enkf, 1, out)
    with pytest.raises(ValueError, match=r"is a folder: .*such as .*checkpoint\.h5"):
        da.read_checkpoint(out, enkf)
    with pytest.raises(ValueError, match="is a file: name the run's folder"):
        da.read_history(out / "history.csv")
    state = da.read_checkpoint(out / "checkpoint.h5", enkf)
    (ours,), (theirs,) = (enkf.forecast(start, 0.05) for start in (state, estimate))
    assert ours.spread == pytest.approx(theirs.spread)
