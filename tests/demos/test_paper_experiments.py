"""The sweeps behind the paper's experiments, and the other readings of the paper."""

import functools
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import paper_experiments
from qge_arb_ml import make_filter, make_problem
from support import sweep as qge_sweep
from support import tables
from support.figures import summarised
from support.options import Options
from support.readings import READINGS
from support.truth import Truth

TINY = "--cells 8 --spin-up 2 --realisations 2 --only multilevel/adaptive multilevel/EnKF"
COLUMNS = ["seed", "window", "error", "spread", "basis_size", "full_order_steps"]

pytestmark = pytest.mark.usefixtures("demo_folder")


@pytest.fixture
def run(run_script):
    return functools.partial(run_script, paper_experiments.main)


def table(out, experiment=1):
    return pd.read_csv(f"{out}/experiment-{experiment}-quick.csv")


@pytest.mark.parametrize("number", paper_experiments.EXPERIMENTS)
def test_every_configuration_is_valid_and_only_the_default_is_not_as_published(number):
    for panel, table in paper_experiments.EXPERIMENTS[number].items():
        for label, options in table.items():
            for resize in paper_experiments.SIZES.values():
                resize(options).check()
            assert options.as_published == ("default" not in (panel, label))


def test_experiments_share_their_runs_and_finish_an_interrupted_one(run, capsys):
    flags = "--out out --cells 8 --spin-up 2 --windows 2 --realisations 1"
    run(f"1 {flags}")
    assert "Expected time" in capsys.readouterr().out
    rows = pd.read_csv("out/experiment-1-quick.csv")
    assert len(rows) == 2 * 5 * 2  # panels, lines, windows
    steps = rows[rows.window == 1].groupby("label").full_order_steps.first()
    assert steps["memory-less"] == 120
    assert (steps["EnKF"], steps["reference"], steps["adaptive"]) == (250, 1320, 1320)

    next(Path("out/runs").glob("mf-full-*/outcome.txt")).unlink()
    run(f"3 {flags}")
    assert "10 runs, of which 5 are finished" in capsys.readouterr().out
    again = pd.read_csv("out/experiment-3-quick.csv")
    errors = [table.error[table.label == "reference"] for table in (rows, again)]
    np.testing.assert_allclose(*errors, rtol=1e-6)
    assert Path("out/experiment-3-quick.png").read_bytes().startswith(b"\x89PNG")


def test_stored_runs_give_the_summary_of_the_whole_ones(run, monkeypatch, demo_folder):
    monkeypatch.setattr(tables, "FOLDER", demo_folder / "tables")
    monkeypatch.setitem(paper_experiments.SIZES, "quick", small)
    for only in ("*/EnKF", "multilevel/memory-less", "multilevel/memory-less"):
        run(f"1 --out new --realisations 1 --only {only} --store")
    run("1 --out new --realisations 1 --draw-only")
    run("1 --out old --stored")
    new, old = (
        pd.read_csv(f"{out}/experiment-1-quick-summary.csv", index_col=["panel", "label"])
        for out in ("new", "old")
    )
    figures = ["window", "runs", "error", "seconds", "full_order_steps", "plain_steps"]
    np.testing.assert_allclose(old.loc[new.index, figures], new[figures], rtol=1e-3)
    assert (new.plain_steps > new.full_order_steps).all() and len(table("old")) == 3 * 5


def small(options):
    return replace(paper_experiments.quick(options), cells=8, spin_up=2, windows=8, noise=1.0)


def test_a_lost_run_is_stopped_and_counted(demo_folder, monkeypatch):
    monkeypatch.setattr(qge_sweep, "LOST", 1e-9)
    options = replace(paper_experiments.quick(Options()), cells=8, spin_up=2)
    sweep = qge_sweep.Sweep([qge_sweep.Line("panel", "label", options)], demo_folder)
    sweep.run()
    assert len(sweep.history()) == 1
    summary = summarised(sweep.history())
    assert (summary.lost[0], summary.error[0]) == (1, np.inf)
    assert "lost with 12+120" in str(paper_experiments.draw_costs(summary).legends[0].texts)


def test_a_summary_leaves_out_a_run_that_is_not_finished():
    history = tables.read("experiment-2-quarter")
    cut = summarised(history[(history.seed != 3) | (history.window <= 20)])
    pd.testing.assert_frame_equal(cut, summarised(history[history.seed != 3]))
    assert set(cut.runs) == {3}


@pytest.mark.parametrize("table", sorted(tables.FOLDER.glob("*.csv")), ids=lambda path: path.stem)
def test_a_stored_table_holds_only_whole_runs_of_its_experiment(table):
    history = tables.read(table.stem)
    panels = paper_experiments.EXPERIMENTS[int(table.stem.split("-")[1])]
    summary = summarised(history)
    assert all(line.label in panels[line.panel] for line in summary.itertuples())
    assert summary.runs.sum() == len(history.groupby(["panel", "label", "seed"]))


@pytest.mark.parametrize("number, size", [(1, "paper"), (7, "quarter")])
def test_the_expected_times_are_in_proportion_to_the_stored_ones(number, size):
    rates = []
    for line in summarised(tables.read(f"experiment-{number}-{size}")).itertuples():
        options = paper_experiments.EXPERIMENTS[number][line.panel][line.label]
        options = replace(paper_experiments.SIZES[size](options), windows=line.window + 1)
        rates.append(line.seconds / qge_sweep._cost(options))
    assert max(rates) < 4 * min(rates)


@pytest.mark.slow
def test_a_longer_sweep_goes_on_from_a_shorter_one(run, capsys):
    for out, windows in (("whole", 4), ("parts", 2), ("parts", 4)):
        run(f"1 {TINY} --out {out} --windows {windows}")
    np.testing.assert_allclose(table("parts")[COLUMNS], table("whole")[COLUMNS], rtol=1e-5)
    assert (table("parts").seconds > 0).all()
    capsys.readouterr()
    run(f"1 {TINY} --out whole --windows 3")
    assert "4 runs, of which 4 are finished" in capsys.readouterr().out
    assert (table("whole").window.max(), table("whole").lost.any()) == (2, False)
    run("1 --cells 8 --spin-up 2 --out whole --draw-only")
    rows = table("whole")
    assert (set(rows.label), rows.window.max(), rows.lost.any()) == ({"EnKF", "adaptive"}, 3, False)


@pytest.mark.parametrize("ranks_per_run", [1, 2])
@pytest.mark.slow
def test_ranks_share_the_runs_and_do_each_once(run, mpirun, ranks_per_run):
    run(f"1 {TINY} --out one --windows 3")
    flags = f"1 {TINY} --out two --windows 3 --ranks-per-run {ranks_per_run}"
    done = mpirun(2, paper_experiments.__file__, *flags.split())
    assert done.stdout.count(": finished") == 4
    np.testing.assert_allclose(table("two")[COLUMNS], table("one")[COLUMNS], rtol=1e-4)
    assert len(list(Path("two/runs").iterdir())) == 4


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--only adaptive", "multilevel/adaptive"),
        ("--reading theirs", "late-truth"),
        ("--stored", "no stored experiment-1-quick"),
        ("--store --cells 8", "own problem"),
        ("--ranks-per-run 2", "must divide"),
    ],
)
def test_a_bad_flag_is_named_before_any_work(run, capsys, demo_folder, flags, message):
    with pytest.raises(SystemExit, match="2"):
        run(f"1 {flags}")
    assert message in capsys.readouterr().err
    assert not list(demo_folder.iterdir())


@pytest.mark.slow
def test_every_reading_changes_the_run(run):
    run("readings --cells 8 --spin-up 2 --windows 4 --realisations 1 --out out --only adaptive/*")
    last = table("out", "readings").groupby("label").last()
    assert set(last.index) == set(READINGS)
    assert last.time["late-truth"] == 5 * 2 + 1 + 3
    others = last.drop(["ours", "whole-space"])  # 132 members span 49 nodes
    assert (others.error != last.error["ours"]).all()


@pytest.mark.parametrize(
    ("options", "whole_space", "summed"),
    [
        ({}, False, False),
        ({"as_published": True}, True, True),
        ({"as_published": True, "surrogate": "memoryless"}, False, True),
        ({"as_published": True, "reading": "span-mean"}, False, False),
        ({"as_published": True, "reading": "summed"}, False, True),
        ({"as_published": True, "reading": "whole-space"}, True, False),
    ],
)
def test_the_published_filter_starts_from_the_whole_space_and_bounds_the_sum(
    options, whole_space, summed
):
    options = Options(cells=8, **options)
    model, sensors = make_problem(options)
    surrogate = make_filter(options, model, sensors, Truth(model)).surrogate
    assert (surrogate.whole_space, surrogate.summed) == (whole_space, summed)
