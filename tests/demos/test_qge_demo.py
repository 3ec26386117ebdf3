"""The quasi-geostrophic demo, its stored truth and its mesh."""

import functools
import json
from pathlib import Path

from mpi4py import MPI

import meshio
import numpy as np
import pandas as pd
import pytest

import dolfinx_enkf as da
import qge_arb_ml
from dolfinx_enkf.models import qge
from support.options import Options, read_flags
from support.truth import Truth

ROOT = Path(__file__).parents[2]
WORLD = MPI.COMM_WORLD
TINY = "--cells 8 --sensors 3 --spin-up 2 --windows 3 --principal 6 --ancillary 20 --noise 0.1"
COLUMNS = ["window", "time", "error", "spread", "basis_size"]

pytestmark = [
    pytest.mark.filterwarnings("ignore::dolfinx_enkf.DivergenceWarning"),
    pytest.mark.usefixtures("demo_folder"),
]


@pytest.fixture(scope="module")
def model():
    return qge.model(qge.graded_square(MPI.COMM_SELF, 8))


@pytest.fixture
def run(run_script):
    return functools.partial(run_script, qge_arb_ml.main)


@pytest.fixture
def folder(demo_folder):
    return demo_folder


@pytest.fixture
def advances(model, monkeypatch):
    """The start of every stretch that the model computes."""
    starts, advance = [], model.advance
    monkeypatch.setattr(model, "advance", lambda u, a, b: starts.append(a) or advance(u, a, b))
    return starts


def history(out):
    return pd.read_csv(Path(out, "history.csv"))


def triangles(points, cells):
    return {frozenset(map(tuple, points[cell, :2].round(12))) for cell in cells}


def test_the_mesh_file_is_the_demos_mesh_and_its_script_makes_it(mpirun):
    mpirun(1, ROOT / "meshes/make_graded_square.py", "--out", "made.xdmf")
    geometry = qge.graded_square(MPI.COMM_SELF).geometry
    for path in (ROOT / "meshes/graded_square.xdmf", "made.xdmf"):
        stored = meshio.read(path)
        found = triangles(stored.points, stored.cells_dict["triangle"])
        assert len(found) == 2 * 64**2
        assert found == triangles(geometry.x, geometry.dofmaps[0])
    x = (np.exp(2 * np.arange(65) / 64) - 1) / (np.e**2 - 1)
    np.testing.assert_allclose(np.unique(stored.points[:, 0]), x, atol=1e-15)


def test_the_stationary_state_has_the_norm_of_an_independent_code():
    full = qge.model(qge.graded_square(MPI.COMM_SELF))
    state = qge.stationary_state(full)
    assert full.norm(state) == pytest.approx(79.0283, abs=1e-4)
    assert full.norm(full.advance(state, 0, 10)) == pytest.approx(78.7437, abs=1e-4)


@pytest.mark.slow
def test_the_truth_has_the_norms_of_an_independent_code(monkeypatch, demo_folder):
    full = qge.model(qge.graded_square(MPI.COMM_SELF))
    shipped = Truth(full)(1000)
    monkeypatch.setattr("support.truth.SHIPPED", demo_folder)
    states = [Truth(full)(time) for time in (100, 500, 1000)]
    assert list(map(full.norm, states)) == pytest.approx([70.2792, 81.927, 90.01], abs=5e-3)
    shipped.x.array[:] -= states[-1].x.array
    assert full.norm(shipped) < 1e-4


def test_the_default_problem_needs_no_spin_up(model):
    full = qge.model(qge.graded_square(MPI.COMM_SELF))
    assert Truth(full).missing([1000, 1001]) == 1
    assert full.norm(Truth(full)(1000)) == pytest.approx(90.01, abs=5e-3)
    assert Truth(model).missing([1000]) == 1000


def test_the_demo_says_how_its_filter_differs_from_the_papers():
    default = Options().describe()
    assert "multilevel EnKF, with 48 full-order members and 1200" in default
    assert all(words in default for words in ("widens", "checks its basis", "--as-published"))
    assert "basis" not in Options(filter="enkf", surrogate="full").describe()
    assert "Unlike" not in Options(as_published=True).describe()


@pytest.mark.mpi
def test_the_truth_is_computed_once_by_one_group(model, advances):
    truth = Truth(model)
    assert truth.missing([3, 4]) == 4
    truth.prepare([3, 4])
    stored = Truth(model)(6)
    assert truth.missing([3, 4, 6]) == 0
    assert advances == ([0, 1, 2, 3, 4, 5] if WORLD.rank == 0 else [])
    direct = model.advance(qge.stationary_state(model), 0, 6)
    np.testing.assert_allclose(stored.x.array, direct.x.array, atol=1e-6)


@pytest.mark.mpi
def test_a_truth_stored_by_a_distributed_mesh_serves_a_whole_one(model, advances):
    Truth(qge.model(qge.graded_square(WORLD, 8))).prepare([2])
    stored = Truth(model)(2)
    assert not advances
    direct = model.advance(qge.stationary_state(model), 0, 2)
    np.testing.assert_allclose(stored.x.array, direct.x.array, atol=1e-6)


@pytest.mark.parametrize("damage", ["empty", "cut", "one bit", "another time"])
def test_a_damaged_state_alone_is_computed_again(model, advances, damage):
    truth = Truth(model)
    right = [state.x.array.copy() for state in truth.states(range(1, 4))][1]
    content = (truth.folder / "2.bin").read_bytes()
    wrong = {
        "empty": b"",
        "cut": content[:-8],
        "one bit": content[:-1] + bytes([content[-1] ^ 1]),
        "another time": (truth.folder / "3.bin").read_bytes(),
    }
    (truth.folder / "2.bin").write_bytes(wrong[damage])
    advances.clear()
    np.testing.assert_allclose(truth(2).x.array, right, atol=1e-6)
    assert advances == [1]


def test_each_problem_has_its_own_truth(model):
    domain = model.function_space.mesh
    others = [qge.model(domain, **change) for change in ({"dt": 0.2}, {"reynolds": 50.0})]
    others += [qge.model(qge.graded_square(MPI.COMM_SELF, 9)), model]
    assert len({Truth(other).folder for other in others}) == 4
    assert Truth(qge.model(qge.graded_square(MPI.COMM_SELF, 8))).folder == Truth(model).folder


@pytest.mark.mpi
def test_a_failed_spin_up_is_raised_on_every_rank(model, monkeypatch):
    def fail(*_):
        raise da.ConvergenceError("no step")

    monkeypatch.setattr(model, "advance", fail)
    with pytest.raises(da.ConvergenceError, match="no step"):
        Truth(model).prepare([1])


def test_no_flags_give_the_papers_sizes(run_script):
    options, _ = run_script(lambda: read_flags(None), "")
    assert (options.principal, options.ancillary, options.tolerance) == (48, (1200,), (1e-3,))
    assert (options.cells, options.sensors**2, options.noise) == (64, 361, 1e-4)
    assert (options.times, options.late_times) == (range(1000, 2000), range(4000, 5001))
    assert run_script(lambda: read_flags(None), "--filter enkf")[0].principal == 256


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--windows 0", "--windows must be at least 1"),
        ("--spin-up 2.5", "must be a whole number"),
        ("--spin-up inf", "must be a whole number"),
        ("--principal 1", "--principal must be at least 2"),
        ("--ancillary 100 1", "--ancillary must be at least 2"),
        ("--noise -1", "--noise must be positive"),
        ("--noise nan", "--noise must be a finite number"),
        ("--sensors 500", "--sensors must be at most"),
        ("--seed -1", "--seed must be at least 0"),
        ("--tolerance 2", "below 1"),
        ("--tolerance 1e-3 1e-2", "one value for each of 1"),
        ("--ancillary 9 9 --tolerance 1e-2 1e-3", "finest level to the coarsest"),
        ("--filter enkf --surrogate adaptive", "one level"),
        ("--prior invariant --spin-up 0", "positive --spin-up"),
        ("--ranks-per-member 2", "must divide"),
        ("--resume", "need --out"),
        (f"--out {__file__}", "is a file"),
    ],
    ids=lambda text: text.split("/")[0],
)
def test_a_bad_flag_is_named_before_any_work(run, capsys, folder, flags, message):
    with pytest.raises(SystemExit, match="2"):
        run(flags)
    assert message in capsys.readouterr().err
    assert not list(folder.iterdir())


@pytest.mark.slow
def test_a_second_run_gets_its_own_folder(run, capsys):
    run(TINY)
    run(f"{TINY} --seed 1")
    first, second = history("results/qge-1"), history("results/qge-2")
    assert list(first.time) == list(second.time) == [2, 3, 4]
    assert (first.error != second.error).all()
    assert Path("results/qge-1/summary.png").read_bytes().startswith(b"\x89PNG")
    printed = capsys.readouterr().out
    assert f"{first.error.iloc[-1]:.2e}" in printed
    assert "peak memory" in printed


def test_a_resumed_run_equals_an_unbroken_one(run, capsys):
    run(f"{TINY} --out whole")
    run(f"{TINY} --out parts --windows 2")
    for flags, message in (("", "--resume or --overwrite"), ("--resume --noise 1", "--noise 0.1")):
        with pytest.raises(SystemExit):
            run(f"{TINY} --out parts {flags}")
        assert message in capsys.readouterr().err
    for _ in range(2):  # the second time, there is nothing left to do
        run(f"{TINY} --out parts --resume")
    np.testing.assert_allclose(history("parts")[COLUMNS], history("whole")[COLUMNS], rtol=1e-5)


@pytest.mark.parametrize(
    ("flags", "reduced"),
    [
        ("--filter enkf", False),
        ("--filter enkf --surrogate fixed --prior invariant --as-published", True),
        ("--filter mf --surrogate memoryless --as-published", True),
        ("--surrogate full --as-published", False),
        ("--ancillary 12 30 --tolerance 1e-3 1e-2", True),
    ],
)
def test_the_other_filters_run(run, monkeypatch, flags, reduced):
    monkeypatch.setattr(qge_arb_ml, "draw", lambda *_: None)
    run(f"{TINY} {flags} --out out")
    rows = history("out")
    assert len(rows) == 3
    assert np.isfinite(rows[COLUMNS]).all(axis=None)
    assert (rows.basis_size.iloc[-1] > 0) == reduced


@pytest.mark.parametrize(
    ("ranks", "per_member"),
    [(2, 1), *(pytest.param(*case, marks=pytest.mark.slow) for case in [(2, 2), (3, 1), (4, 2)])],
)
def test_the_history_does_not_depend_on_the_ranks(run, mpirun, ranks, per_member):
    run(f"{TINY} --out one")
    flags = f"{TINY} --out many --ranks-per-member {per_member}"
    done = mpirun(ranks, ROOT / "demos/qge_arb_ml.py", *flags.split())
    assert done.stdout.count("peak memory") == 1
    np.testing.assert_allclose(history("many")[COLUMNS], history("one")[COLUMNS], rtol=1e-4)


def test_a_run_whose_settings_name_no_reading_resumes_with_ours(run):
    run(f"{TINY} --out out --windows 2")
    path = Path("out/settings.json")
    settings = json.loads(path.read_text())
    del settings["settings"]["reading"]
    path.write_text(json.dumps(settings))
    run(f"{TINY} --out out --resume")
    assert len(history("out")) == 3
