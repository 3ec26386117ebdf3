"""Released modules that have moved stay importable from their old places."""

import sys
from importlib import import_module

MOVED = {
    "filters.gain": "filters.analysis.gain",
    "filters.setup": "ensembles.setup",
    "filters.state": "ensembles.state",
    "pde.jit": "pde.kernels.jit",
    "stored_files": "storage.files",
}

for old, new in MOVED.items():
    module = import_module(f"{__package__}.{new}")
    sys.modules[f"{__package__}.{old}"] = module
    parent, _, name = f"{__package__}.{old}".rpartition(".")
    setattr(sys.modules[parent], name, module)
