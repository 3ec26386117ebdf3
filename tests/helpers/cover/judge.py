"""Compare a case with the exact posterior, and with the same seed in plain units on one rank."""

import json
import os
import shutil
import subprocess
import sys
import traceback
from pathlib import Path

from mpi4py import MPI

import numpy as np

from cover import exact
from cover.options import Case
from cover.run import MEMBERS, run

SAME = 1e-3  # of a spread, by which units and ranks may change a result
STANDARD_ERRORS = 4.0
BIAS = 0.03  # of a spread, for the mild localisation and inflation and for the cheap models


def faults(cases):
    """Yield each case, with a list of what is wrong with it."""
    on_two = iter(_on_two_ranks([case for case in cases if case.ranks != "one"]))
    for case in cases:
        plain = case.but(units="plain", ranks="one")
        found = attempt(case) if case.ranks == "one" else next(on_two)
        reference = found if case == plain else attempt(plain)
        yield (
            case,
            [one["error"] for one in (found, reference) if "error" in one][:1]
            or [
                *_against_exact(case, found),
                *_against_reference(case, found, reference),
                *found["warnings"],
            ],
        )


def attempt(case, world=MPI.COMM_SELF):
    try:
        return run(case, world)
    except Exception:
        return {"error": traceback.format_exc(-4)}


def _against_exact(case, found):
    truth = exact.Exact(case)
    posteriors = truth.posteriors()
    sizes = MEMBERS[case.filter]
    # The full-order members' own mean, and a gain that is fitted to every reading so far.
    error = np.sqrt(1 / sizes[0] + truth.used.sum() / 2 / sizes[-1])
    allowed = STANDARD_ERRORS * np.array([error, np.sqrt(1 / (2 * sizes[0]))]) + BIAS
    for what, gaps, most in zip(
        ("mean", "spread"), _gaps(found, posteriors, truth), allowed, strict=True
    ):
        if not gaps.max() <= most:
            yield f"the {what} is off by {gaps.round(2).tolist()} spreads, and may be by {most:.2f}"
    if case.task != "forecast" and not np.array_equal(found["rejected"], truth.wild):
        yield f"rejected {np.argwhere(found['rejected']).tolist()}"


def _against_reference(case, found, reference):
    gaps = _gaps(found, np.array(reference["moments"]), exact.Exact(case))
    if not gaps.max() <= SAME:
        yield f"units or ranks change the result by {gaps.max():.2g} spreads"


def _gaps(found, expected, truth):
    """Return the gaps in mean and in spread, by estimate and field, over that field's spread."""
    gaps = np.array(found["moments"]) - expected
    spreads = truth.posteriors()[:, 1]
    ratios = [
        np.linalg.norm(gaps[:, :, rows], axis=2).T
        / (np.linalg.norm(spreads[:, rows], axis=1) + 1e-6)
        for rows in truth.groups()
    ]
    return np.stack(ratios, axis=2)


def _on_two_ranks(cases):
    if not cases:
        return []
    launcher = shutil.which("mpirun", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    done = subprocess.run(
        [
            launcher,
            "-n",
            "2",
            sys.executable,
            "-m",
            "cover.judge",
            json.dumps(list(map(vars, cases))),
        ],
        cwd=Path(__file__).parents[1],
        env=os.environ | {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"},
        capture_output=True,
        text=True,
        timeout=120 * (len(cases) + 1),
    )
    assert done.returncode == 0, done.stderr[-4000:]
    return json.loads(done.stdout.splitlines()[-1])


if __name__ == "__main__":
    results = [attempt(Case(**given), MPI.COMM_WORLD) for given in json.loads(sys.argv[1])]
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(results))
