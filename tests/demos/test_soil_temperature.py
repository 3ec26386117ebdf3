"""The soil temperature demo, on its synthetic file and on a file laid out like a station's."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dolfinx_enkf as da

DEMO = Path(__file__).parents[2] / "demos" / "soil_temperature.py"


@pytest.fixture
def demo(monkeypatch, capsys):
    def run(*arguments):
        monkeypatch.setattr("sys.argv", [str(DEMO), *map(str, arguments)])
        runpy.run_path(str(DEMO), run_name="__main__")
        return capsys.readouterr().out

    return run


@pytest.mark.slow
def test_the_synthetic_soil_is_recovered(demo, tmp_path):
    text = demo("--out", tmp_path)
    assert "synthetic" in text
    _, error, _, _, inside, interpolation = text.split("\nall")[1].split()[:6]
    assert float(error) < min(1.5 * 0.2, float(interpolation) / 3)  # 0.2 K is the sensors' noise
    assert da.read_history(tmp_path)["mean_topsoil"].median() == pytest.approx(0.03, rel=0.15)
    assert 0.85 < float(inside) < 0.995


def test_held_out_depths_do_not_reach_the_filter(demo, tmp_path):
    table = pd.DataFrame({"id": 7, "day": 20200301 + np.arange(8), "a": 5.0, "b": 6.0, "c": 8.0})
    table.loc[0, ["a", "c"]] = table.loc[3, "a"] = -9999
    options = "--time day --columns a b c --depths 5 20 100 --assimilate 5 100 --missing -9999"
    histories = []
    for held_out in (6.0, 30.0):
        file, out = tmp_path / f"{held_out}.txt", tmp_path / f"out {held_out}"
        table.assign(b=held_out).to_csv(file, index=False)
        text = demo(file, *options.split(), "--members", 16, "--keep-noise", "--out", out)
        histories.append(da.read_history(out))
    assert float(text.split("\nall")[1].split()[1]) > 20
    assert histories[0]["measured"].values.tolist() == [2, 2, 1, 2, 2, 2, 2]
    np.testing.assert_array_equal(histories[0]["predicted"], histories[1]["predicted"])
    with pytest.raises(SystemExit, match="holds results"):
        demo(file, *options.split(), "--out", out)
