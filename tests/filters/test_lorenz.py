"""The Lorenz benchmarks that DAPPER records, with a NumPy model."""

import numpy as np
import pytest

import lorenz
from lorenz_cases import CASES

# The smallest ensembles lose the truth now and then, and rightly say so.
pytestmark = pytest.mark.filterwarnings("ignore::dolfinx_enkf.DivergenceWarning")


def name(case):
    return f"{case.system}-{case.analysis}-{case.members}"


@pytest.mark.parametrize("case", CASES[3:], ids=name)
def test_short_lorenz_96(case):
    assert lorenz.rmse(case, 1000, seed=0) == pytest.approx(case.recorded, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=name)
def test_recorded_errors(case):
    errors = [lorenz.rmse(case, 2000, seed) for seed in range(3)]
    assert np.mean(errors) == pytest.approx(case.recorded, rel=0.1)
