"""Installing the package, and the scripts that set up and test a clone."""

import os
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


def test_make_says_what_to_install_when_python_is_too_old(tmp_path):
    old = tmp_path / "python"
    old.write_text("#!/bin/sh\nexit 1\n")
    old.chmod(0o755)
    done = call("make", "setup", f"PYTHON={old}", f"VENV={tmp_path}/venv", check=False, cwd=ROOT)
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
