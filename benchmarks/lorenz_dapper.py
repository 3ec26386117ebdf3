"""DAPPER's side of lorenz.py, which runs this file with an interpreter that has DAPPER.

    python benchmarks/lorenz_dapper.py {errors WINDOWS SEEDS | seconds}

The last line of its output is a JSON list.
"""

import json
import sys

import dapper
import numpy as np
from dapper import da_methods, mods
from dapper.da_methods.ensemble import EnKF_analysis
from dapper.mods.Lorenz63 import sakov2012
from dapper.mods.Lorenz96 import sakov2008
from dapper.tools import progressbar
from threadpoolctl import threadpool_limits

from lorenz_cases import CASES, SENSORS, TIMED, UNKNOWNS, Case, least_seconds

METHODS = {"stochastic": "PertObs", "square root": "Sqrt"}


def rmse(case: Case, windows: int, seed: int) -> float:
    """Return the time-mean analysis RMSE of one of DAPPER's own twin experiments."""
    dapper.set_seed(3000 + seed)
    setting = (sakov2012 if case.system == 63 else sakov2008).HMM
    setting.tseq.Ko = windows - 1
    options = {"N": case.members, "infl": case.inflation, "rot": case.rotate}
    if case.analysis == "local":
        method = da_methods.LETKF(loc_rad=4, **options)  # a half-width of 4 * 1.82 = 7.28
    else:
        method = da_methods.EnKF(METHODS[case.analysis], **options)
    method.assimilate(setting, *setting.simulate())
    method.stats.average_in_time()
    return float(method.avrgs.err.rms.a.val)


def analysis_seconds(analysis: str, members: int) -> float:
    """Return the time of one analysis, with the readings of the members but no statistics."""
    rng = np.random.default_rng(0)
    ensemble = rng.standard_normal((members, UNKNOWNS))
    data = rng.standard_normal(SENSORS)
    seen = np.arange(SENSORS) * (UNKNOWNS // SENSORS)
    noise = mods.GaussRV(C=1.0, M=SENSORS)
    return least_seconds(
        lambda: EnKF_analysis(ensemble, ensemble[:, seen], noise, data, METHODS[analysis])
    )


if __name__ == "__main__":
    progressbar.disable_progbar = True
    threadpool_limits(limits=1)
    if sys.argv[1] == "seconds":
        print(json.dumps([analysis_seconds(*sizes) for sizes in TIMED]))
    else:
        windows, seeds = map(int, sys.argv[2:])
        print(json.dumps([[rmse(case, windows, seed) for seed in range(seeds)] for case in CASES]))
