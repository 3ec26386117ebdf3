"""The file that holds a fixed basis. Its format is described in ``io/checkpoints.py``."""

import os
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

from dolfinx_enkf.dynamics import Dynamics
from dolfinx_enkf.parallel import Array, Groups
from dolfinx_enkf.storage.rows import RowOrder, reading, writing

VERSION = 1


def write_basis(
    path: str | os.PathLike[str],
    model: Dynamics,
    modes: Array,
    sizes: Sequence[int],
    tolerances: Sequence[float],
    overwrite: bool = False,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> None:
    """Write modes, with each level's size and tolerance. Call it on all ranks of ``comm``.

    Raises:
        FileExistsError: If the file exists, and ``overwrite`` is not set.
    """
    file = Path(path)
    groups = Groups(comm, model.comm)
    if groups.agreed(file.exists) and not overwrite:
        raise FileExistsError(f"{file} exists: pass overwrite=True to replace it")
    with writing(file, "basis", VERSION, RowOrder(model, groups)) as store:
        levels = {"sizes": [int(n) for n in sizes], "tolerances": [float(t) for t in tolerances]}
        store.put_facts("basis", levels)
        store.put_block("modes", modes)


def read_basis(
    path: str | os.PathLike[str], model: Dynamics
) -> tuple[Array, list[int], list[float]]:
    """Return this rank's rows of the modes, and each level's size and tolerance.

    Raises:
        ValueError: If the file is damaged, or was written for another mesh or other spaces.
    """
    order = RowOrder(model, Groups(model.comm, model.comm))
    with reading(Path(path), "basis", VERSION, order) as store:
        facts = store.facts("basis")
        return store.block("modes"), facts["sizes"], facts["tolerances"]
