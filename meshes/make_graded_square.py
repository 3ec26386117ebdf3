"""Write the graded unit square of the quasi-geostrophic demo as an XDMF file.

    python meshes/make_graded_square.py [--cells 64] [--out meshes/graded_square.xdmf]

The file is plain text. Read it with ``dolfinx.io.XDMFFile(comm, path, "r", encoding=ASCII)``, with
meshio or with ParaView. The demo builds the same mesh in memory, for any number of cells.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

from dolfinx.io import XDMFFile

from dolfinx_enkf.models.qge import graded_square


def main() -> None:
    """Build the mesh on one rank, and write it."""
    parser = argparse.ArgumentParser(description="Write the graded unit square.")
    parser.add_argument("--cells", type=int, default=64, help="cells on each side (%(default)s)")
    parser.add_argument("--out", type=Path, default=Path(__file__).with_name("graded_square.xdmf"))
    flags = parser.parse_args()
    if flags.cells < 1:
        parser.error("--cells must be at least 1")
    if MPI.COMM_WORLD.rank == 0:
        with XDMFFile(MPI.COMM_SELF, flags.out, "w", encoding=XDMFFile.Encoding.ASCII) as file:
            file.write_mesh(graded_square(MPI.COMM_SELF, flags.cells))
        # XDMF takes numbers for single precision unless it is told otherwise.
        text = flags.out.read_text()
        flags.out.write_text(text.replace('2" Format="XML"', '2" Precision="8" Format="XML"'))


if __name__ == "__main__":
    main()
