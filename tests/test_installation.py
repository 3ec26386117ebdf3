"""Installing the package, and the scripts that set up and test a clone."""

import os
import runpy
import shutil
import site
import subprocess
import sys
import venv
from pathlib import Path

import pytest
from test_docs import ROOT, python_blocks


def call(*command, check=True, **options):
    command = list(map(str, command))
    done = subprocess.run(command, capture_output=True, text=True, timeout=1200, **options)
    assert not check or done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]
    return done


@pytest.mark.parametrize("missing", ["mpi4py", "dolfinx"])
def test_without_fenicsx_the_import_error_says_how_to_get_it(missing):
    script = f"import sys; sys.modules[{missing!r}] = None; import dolfinx_enkf"
    last = call(sys.executable, "-c", script, check=False).stderr.splitlines()[-1]
    assert last.startswith("ImportError: dolfinx_enkf needs DOLFINx 0.11")
    assert missing in last
    assert 'pip install ".[wheels]"' in last


def test_another_release_of_dolfinx_is_refused():
    script = (
        "from mpi4py import MPI; import dolfinx as d; d.__version__ = '0.10.0'; import dolfinx_enkf"
    )
    last = call(sys.executable, "-c", script, check=False).stderr.splitlines()[-1]
    assert last.startswith("ImportError: dolfinx_enkf needs DOLFINx 0.11")
    assert "found DOLFINx 0.10.0" in last


@pytest.mark.parametrize(
    ("name", "old", "needed", "new"),
    [("mpi4py", "3.1.6", "4.0", "4.0.0.dev0"), ("petsc4py", "3.23.4", "3.23.5", "3.100.0")],
)
def test_old_bindings_are_refused(name, old, needed, new, monkeypatch):
    monkeypatch.setattr(f"{name}.__version__", new)
    runpy.run_path(ROOT / "dolfinx_enkf/_startup.py")
    monkeypatch.setattr(f"{name}.__version__", old)
    with pytest.raises(ImportError, match=f"needs {name} {needed} or later, but found {old}"):
        runpy.run_path(ROOT / "dolfinx_enkf/_startup.py")


@pytest.mark.parametrize(("chosen", "threads"), [({}, "{1}"), ({"OMP_NUM_THREADS": "2"}, "{2}")])
def test_blas_and_openmp_get_one_thread_unless_the_user_chooses(chosen, threads):
    script = (
        "import dolfinx_enkf, threadpoolctl\n"
        "pools = [p for p in threadpoolctl.threadpool_info() if p['internal_api'] != 'blis']\n"
        "print({max(p['num_threads'] for p in pools)})"
    )
    plain = {name: value for name, value in os.environ.items() if "_NUM_THREADS" not in name}
    if len(os.sched_getaffinity(0)) < 2:
        pytest.skip("one core gives one thread anyway")
    assert call(sys.executable, "-c", script, env=plain | chosen).stdout.strip() == threads


def make(*arguments, path=os.environ["PATH"], **options):
    """Run make as a user would, without the settings of the make that runs these tests."""
    return call("make", *arguments, cwd=ROOT, env={"PATH": path}, **options)


@pytest.mark.parametrize("program", ["micromamba", "mamba", "conda", None])
def test_make_takes_the_official_build_if_it_can(program, tmp_path):
    for name in ("make", "sh"):
        (tmp_path / name).symlink_to(shutil.which(name))
    if program:
        (tmp_path / program).touch(0o755)
    planned = make("--dry-run", "setup", f"VENV={tmp_path}/venv", path=str(tmp_path)).stdout
    assert (f'{program}" env create --yes --prefix "{tmp_path}/venv"' in planned) == bool(program)
    assert ("-m venv" in planned) == (not program)


def test_make_says_what_to_install_when_python_is_too_old(tmp_path):
    old = tmp_path / "python"
    old.write_text("#!/bin/sh\nexit 1\n")
    old.chmod(0o755)
    done = make("setup", f"PYTHON={old}", f"VENV={tmp_path}/venv", check=False)
    assert done.returncode
    assert f"{old} is not Python 3.12 or later" in done.stderr
    assert not (tmp_path / "venv").exists()


def test_a_failing_rank_does_not_hang_the_others(mpirun, tmp_path):
    shutil.copy(Path(__file__).with_name("conftest.py"), tmp_path)
    (tmp_path / "test_one_rank.py").write_text(
        "from mpi4py import MPI\n"
        "def test_fails():\n"
        "    assert MPI.COMM_WORLD.rank == 0, 'the second rank fails'\n"
        "    MPI.COMM_WORLD.Barrier()\n"
    )
    done = mpirun(2, "-m", "pytest", "-q", check=False, timeout=120, cwd=tmp_path)
    assert done.returncode
    assert "FAILED on rank 1" in done.stderr
    assert "the second rank fails" in done.stderr


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """A git repository that holds the files as they are now, committed or not."""
    copy = tmp_path_factory.mktemp("repository")
    skipped = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "dolfinx_enkf", copy / "dolfinx_enkf", ignore=skipped)
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, copy)
    author = ("-c", "user.name=test", "-c", "user.email=test@example.invalid")
    for arguments in (("init",), ("add", "."), (*author, "commit", "--no-gpg-sign", "-m", "Test")):
        call("git", *arguments, cwd=copy)
    return copy


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_installed_package_runs_the_readmes_example(repository, tmp_path, source):
    """The new environment sees our FEniCSx, as a user's would see theirs, but not the checkout."""
    venv.create(tmp_path / "venv", with_pip=True)
    python = tmp_path / "venv/bin/python"
    packages = next(tmp_path.glob("venv/lib/python*/site-packages"))
    if source == "wheel":
        call(sys.executable, "-m", "build", "--outdir", tmp_path, repository)  # by way of an sdist
        target = next(tmp_path.glob("*.whl"))
    else:
        target = f"git+{repository.as_uri()}"
    call(python, "-m", "pip", "install", "--no-deps", target)
    (packages / "fenicsx.pth").write_text("\n".join(site.getsitepackages()))

    (work := tmp_path / "work").mkdir()
    example = python_blocks(ROOT / "README.md")[0][1]
    (work / "example.py").write_text(
        f"{example}\nimport dolfinx_enkf; print(dolfinx_enkf.__file__)"
    )
    cache = tmp_path / "cache"  # a cold cache, so that the C++ header has to be in the package
    libraries = os.pathsep.join([f"{sys.prefix}/lib", os.environ.get("LD_LIBRARY_PATH", "")])
    changes = {"XDG_CACHE_HOME": str(cache), "LD_LIBRARY_PATH": libraries.rstrip(os.pathsep)}
    done = call(python, "example.py", cwd=work, env=os.environ | changes)
    assert done.stdout.splitlines()[-1] == str(packages / "dolfinx_enkf/__init__.py")
    assert list(cache.glob("dolfinx_enkf/*.so"))
