"""A model that is dropped gives back its memory and its communicators."""

import gc
import weakref
from contextlib import suppress

from mpi4py import MPI

import pytest

from dolfinx_enkf.models import qge

MOST = 5000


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
        while len(taken) < MOST:
            taken.append(MPI.COMM_SELF.Dup())
    for comm in taken:
        comm.Free()
    return len(taken)


@pytest.mark.mpi
def test_models_and_factorisations_that_are_dropped_keep_no_communicators():
    def lost(factorisations):
        gc.collect()
        before = free_communicators()
        domain = qge.graded_square(MPI.COMM_WORLD, 4)
        if factorisations:
            model = qge.model(domain)
            for _ in range(factorisations):
                model.stepper.solver.forget()
                model.advance(model.u, 0.0, 0.1)
            del model
        del domain
        gc.collect()
        return before - free_communicators()

    if free_communicators() == MOST:
        pytest.skip("this MPI has too many communicators to count")
    lost(1)  # frees what earlier tests have left
    assert lost(1) == lost(4) == lost(0)  # partitioning the mesh with ParMETIS loses one
