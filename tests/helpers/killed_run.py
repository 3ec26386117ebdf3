"""A job to be killed: it prints its ranks' process numbers, and then runs or resumes."""

import json
import os
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
from recorded_run import filter_on, observations, recording, square

WINDOWS = 30


def run(kind, out, ranks_per_member=1, ready=lambda: None):
    """Finish a recorded filter or a calibration in a folder."""
    enkf = filter_on(square(4, ranks_per_member))
    ready()
    if kind == "filter":
        list(recording(enkf, WINDOWS, out, resume=True, checkpoint_every=3))
        return
    found = enkf.calibrate(observations(6), checkpoint=out / "calibration.h5", progress="off")
    figures = np.hstack([enkf.sensors(found.mean), enkf.sensors(found.std), found.runs])
    if MPI.COMM_WORLD.rank == 0:
        (out / "result.json").write_text(json.dumps(figures.tolist()))


def announce():
    numbers = MPI.COMM_WORLD.gather(os.getpid())
    if numbers:
        print(*numbers, flush=True)


if __name__ == "__main__":
    run(sys.argv[1], Path(sys.argv[2]), int(sys.argv[3]), announce)
