"""The demos on real measurements, run on their synthetic stand-ins, whose answers are exact."""

import pytest
from matplotlib import image

import pumping_test
import tsunami

pytestmark = pytest.mark.slow


def test_theiss_aquifer_is_matched_at_the_held_out_wells(tmp_path):
    _, table = pumping_test.main(f"--cells 24 16 --members 8 72 --out {tmp_path}".split())
    assert (table["error"] < 0.025).all() and table.loc["pumping", "coverage"] > 0.8
    assert image.imread(tmp_path / "parameters.png").std() > 0.1


def test_a_gaussian_uplift_is_found_and_the_ensembles_agree_with_the_exact_answer(tmp_path):
    table = tsunami.main(f"--members 24 176 --enkf 200 --out {tmp_path}".split())
    assert (table["from exact"] < 0.6).all() and (table["spread"] > 0.8).all()
    assert table.loc["exact", "peak"] == pytest.approx(5, rel=0.3)
    assert (table.loc["exact", ["G2", "G6"]] > 0.6).all()
