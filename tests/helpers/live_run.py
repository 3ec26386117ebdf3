"""A job whose first rank hands out the data, and gets SIGTERM while it waits for the fourth row."""

import signal
import sys
import time

from mpi4py import MPI

from recorded_run import filter_on, observations, square

import dolfinx_enkf as da
from dolfinx_enkf.io.output import waiting


def live(comm):
    for row in observations(3):
        yield comm.bcast(row)
    if comm.rank == 0:
        signal.raise_signal(signal.SIGTERM)
        time.sleep(600)
    comm.bcast(None)


if __name__ == "__main__":
    waiting._SECONDS_TO_LEAVE = 0.0
    enkf = filter_on(square(4, MPI.COMM_WORLD.size))
    list(da.record(enkf, live(MPI.COMM_WORLD), sys.argv[1], progress="off"))
