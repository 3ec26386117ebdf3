"""Libraries that only files and plots need are loaded on first use."""

import subprocess
import sys
from importlib import import_module
from operator import attrgetter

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
