"""A model that is dropped gives back its memory and its communicators."""

import gc
import weakref
from contextlib import suppress

from mpi4py import MPI

import pytest

from dolfinx_enkf.models import qge


@pytest.mark.mpi
def test_a_model_that_has_stepped_can_be_collected():
    model = qge.model(qge.graded_square(MPI.COMM_WORLD, 4))
    model.advance(model.u, 0.0, 0.1)
    residual = weakref.ref(model.problem.residual)
    del model
    gc.collect()
    assert residual() is None


def free_communicators():
    taken = []
    with suppress(MPI.Exception):
        while len(taken) < 5000:
            taken.append(MPI.COMM_SELF.Dup())
    for comm in taken:
        comm.Free()
    return len(taken)


@pytest.mark.mpi
def test_models_and_factorisations_that_are_dropped_keep_no_communicators():
    def run(factorisations):
        gc.collect()
        model = qge.model(qge.graded_square(MPI.COMM_WORLD, 4))
        for _ in range(factorisations):
            model.stepper.solver.forget()
            model.advance(model.u, 0.0, 0.1)
        gc.collect()
        return free_communicators()

    run(1)  # frees what earlier tests have left
    assert run(1) == run(1) == run(4)
