"""A run goes on from an estimate, with other sensors or with rows that it has not seen."""

import warnings

import numpy as np
import pytest

import dolfinx_enkf as da
from dolfinx_enkf.filters.guards import seen

MODEL = da.ArrayModel(lambda x, t, dt: x, 4, dt=1.0)


def reading(*rows):
    sensors = da.MatrixSensors(MODEL, np.eye(4)[list(rows)], std=1.0, positions=rows)
    prior = da.priors.Gaussian(MODEL, std=1.0)
    outliers = da.Outliers(patience=2)
    return da.EnKF(MODEL, sensors, prior, members=16, inflation=None, outliers=outliers)


@pytest.mark.parametrize("rows", [(0, 1), (1, 0), (1,), (0,), (2, 1), (3, 0, 1, 2)])
def test_a_sensor_s_run_of_rejections_follows_it(rows):
    *_, last = reading(0, 1).assimilate([(time, [99.0, 0.0]) for time in (0, 1)])
    wild = [99.0 if row < 2 else 0.0 for row in rows]
    if len(rows) > 2:
        wild[rows.index(1)] = 0.0  # or the median would excuse them all
    (new,) = reading(*rows).assimilate([(2, wild)], start=last)
    assert new.rejected.tolist() == [row != 0 and x > 0 for row, x in zip(rows, wild, strict=True)]


def test_late_and_corrected_rows_are_named_as_far_as_the_memory_reaches(tmp_path, monkeypatch):
    monkeypatch.setattr(seen, "_MOST_ROWS", 3)
    enkf, rows = reading(0), {time: [0.5] for time in range(6)}
    *_, last = enkf.assimilate(list(rows.items()))
    da.write_checkpoint(tmp_path / "state.h5", enkf, last)
    for start in (last, da.read_checkpoint(tmp_path / "state.h5", enkf)):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            assert not list(enkf.assimilate(list(rows.items()), start=start))
            assert not list(reading(1, 2).assimilate([(t, [1, 2]) for t in rows], start=start))
        with pytest.warns(UserWarning, match=r"late .* time 3\.5; 1 corrected .* time 4\."):
            list(enkf.assimilate(sorted((rows | {3.5: [0.5], 4: [0.7]}).items()), start=start))
