"""A model that is dropped gives back its memory and its communicators."""

import gc
import weakref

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
