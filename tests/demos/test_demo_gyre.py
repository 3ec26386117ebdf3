"""The double gyre's comparison, at a tiny size."""

import numpy as np

import double_gyre


def test_the_comparison_runs_and_draws(tmp_path):
    flags = ["--cells", "6", "--windows", "4", "--members", "4", "12", "--states", "8"]
    results = double_gyre.main([*flags, "--seeds", "1", "--out", str(tmp_path)])
    assert {"multilevel 4/12", "EnKF 4"} <= set(results)
    for runs in results.values():
        assert runs.shape == (1, 4, 5) and np.isfinite(runs).all()
    assert results["multilevel 4/12"][0, -1, 3] > 0 == results["EnKF 4"][0, -1, 3]
    assert (tmp_path / "double_gyre.png").stat().st_size > 10_000
