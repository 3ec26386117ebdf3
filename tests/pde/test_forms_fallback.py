"""Forms that leave the fast path still run, and say why."""

import numpy as np
import pytest
import weak_forms as forms

from dolfinx_enkf.pde.forms import residual, terms
from dolfinx_enkf.pde.kernels import assembly, blocks


def assert_runs_plainly(model, caplog, reason):
    start = model.advance(forms.smooth(model.function_space), 0, 0)
    ours, theirs = model.advance(start, 0, 0.1), forms.newton_loop(model, start, 0, 0.1)
    np.testing.assert_allclose(ours.x.array, theirs.x.array, atol=1e-9)
    assert not model.on_fast_path
    assert [reason in message for message in caplog.messages] == ([True] if reason else [])


def test_edge_elements(caplog):
    assert_runs_plainly(forms.edge_elements().model(), caplog, "orientation of the cell")


def test_plain_assembly_on_request_is_silent(caplog):
    assert_runs_plainly(forms.cubic().model(fast=False), caplog, None)


@pytest.mark.parametrize(
    ("module", "name", "reason"),
    [(residual, "split_form", "could not be split"), (assembly, "generate", "no kernel")],
)
def test_a_fault_in_the_fast_path(module, name, reason, monkeypatch, caplog):
    def fail(*arguments):
        raise NotImplementedError("a new kind of node")

    monkeypatch.setattr(module, name, fail)
    assert_runs_plainly(forms.cubic().model(), caplog, reason)


def test_a_split_that_loses_a_term_is_caught(monkeypatch, caplog):
    def lossy(*arguments):
        return terms.split_form(*arguments)._replace(constant=None)

    monkeypatch.setattr(residual, "split_form", lossy)
    assert_runs_plainly(forms.cubic().model(), caplog, "does not match")


def test_missing_sparse_kernels_are_reported(monkeypatch, caplog):
    monkeypatch.setattr(blocks, "_compiled", lambda: (None, "the C++ compiler failed"))
    forms.cubic().model()
    (message,) = caplog.messages
    assert "through SciPy, more slowly, because the C++ compiler failed" in message
