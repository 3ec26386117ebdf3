"""Imports run one way, released paths stay, and libraries for files are loaded on first use."""

import ast
import graphlib
import subprocess
import sys
from importlib import import_module
from operator import attrgetter
from pathlib import Path

import pytest

import dolfinx_enkf as da

RUN = """
import sys
import dolfinx_enkf as da

def loaded():
    print(sorted({"pandas", "xarray", "h5py", "matplotlib", "openpyxl"} & set(sys.modules)))

loaded()
model = da.ArrayModel(lambda x, t, dt: x, 1, dt=1.0)
sensors, prior = da.MatrixSensors(model, [[1.0]], std=1.0), da.priors.Gaussian(model, std=1.0)
list(da.record(da.EnKF(model, sensors, prior, members=4, seed=0), [(0.0, [1.0])], sys.argv[1]))
loaded()
"""


def test_importing_loads_no_file_library_and_recording_loads_only_h5py(tmp_path):
    command = [sys.executable, "-c", RUN, tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, timeout=240)
    assert done.stdout.splitlines() == ["[]", "['h5py']"], done.stderr


@pytest.mark.parametrize(
    "path",
    [
        "filters.gain.Gain",
        "filters.analysis.gain.Gain",
        "filters.analysis.kalman.KalmanUpdate",
        "filters.sizing.Advice",
        "filters.state.State",
        "filters.estimate.Diagnostics",
        "filters.setup.Setup",
        "filters.setup.Spread",
        "parallel.streams.Streams",
        "parallel.groups.Groups",
        "parallel.Array",
        "parallel.together",
        "io.observations.Observations",
        "observations.table.SensorTable",
        "pde.jit.cache_directory",
        "stored_files.replacing",
    ],
)
def test_released_paths_still_lead_to_their_objects(path):
    module, name = path.rsplit(".", 1)
    assert getattr(import_module(f"dolfinx_enkf.{module}"), name) is attrgetter(path)(da)


def test_every_public_name_is_listed_and_found():
    assert set(da.__all__) <= set(dir(da))
    assert all(hasattr(da, name) for name in da.__all__)
    with pytest.raises(AttributeError, match="no attribute 'read_nothing'"):
        _ = da.read_nothing


PACKAGE = Path(da.__file__).parent
# A folder imports only from those before it.
ORDER = [
    "parallel",
    "storage",
    "pde",
    "priors",
    "observations",
    "reduction",
    "ensembles",
    "levels",
    "filters",
    "io",
    "models",
]


def imports():
    """Return the modules that each one imports, in functions and for annotations too."""
    files = {
        ".".join(p.relative_to(PACKAGE).with_suffix("").parts): p for p in PACKAGE.rglob("*.py")
    }
    found = {name: set() for name in files if not name.endswith("__init__")}
    for name, own in found.items():
        for node in ast.walk(ast.parse(files[name].read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("dolfinx_enkf"):
                module = node.module.removeprefix("dolfinx_enkf").lstrip(".")
                own |= {
                    module,
                    *(f"{module}.{one.name}".lstrip(".") for one in node.names),
                } & found.keys()
    return found


def test_no_modules_import_each_other_in_a_circle():
    assert len(list(graphlib.TopologicalSorter(imports()).static_order())) > 100


def test_folders_import_only_from_those_below_them():
    rank = {folder: number for number, folder in enumerate(ORDER)}
    pairs = [(name, other) for name, own in imports().items() for other in own]
    ranks = [(pair, *(rank.get(one.split(".")[0]) for one in pair)) for pair in pairs]
    assert not [pair for pair, own, other in ranks if None not in (own, other) and other > own]
