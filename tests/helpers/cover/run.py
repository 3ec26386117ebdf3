"""Run a case as a user would, and return its estimates in plain units."""

import math
import tempfile
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem

import dolfinx_enkf as da
from cover import exact
from cover.problem import Problem

MEMBERS = {
    "EnKF": (800,),
    "multilevel": (160, 800),
    "multifidelity": (160, 800),
    "three levels": (160, 240, 800),
}


def run(case, world=MPI.COMM_SELF):
    """Return the moments as ``Exact.posteriors`` has them, the rejections and the warnings."""
    with tempfile.TemporaryDirectory() as mine, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        user = User(case, world, Path(mine))
        estimates = user.estimates(Path(world.bcast(mine), "run"))
        world.barrier()
    return {
        "moments": [user.plain(one).tolist() for one in estimates],
        "rejected": np.vstack([one.rejected for one in estimates]).tolist(),
        "warnings": [str(one.message) for one in caught],
    }


class User:
    """Builds a case's filter and data, and does its task."""

    def __init__(self, case, world, folder):
        self.case, self.world, self.folder = case, world, folder
        self.comm = da.split(world, world.size if case.ranks == "one mesh" else 1)
        self.problem = Problem(case, self.comm, exact.CELLS, folder)
        self.model, self.units = self.problem.model, self.problem.units
        self.blocked = case.model == "blocked"
        self.scales = [self.units.field, *[self.units.product] * self.blocked]
        self.reading_units = np.array([self.scales[k] for k, _ in exact.POINTS])

    def estimates(self, out):
        case, enkf, when = self.case, self.filter(), self.units.when
        rows = list(
            zip(when(exact.TIMES), exact.Exact(case).data * self.reading_units, strict=True)
        )
        if case.held_out:
            rows = da.hold_out(rows, exact.HELD_OUT).training
        start = when(exact.start_of(case)) if case.early_start else None
        if case.task == "calibrate":
            return [enkf.calibrate(rows, start=start, progress="off")]
        if case.task in ("smooth", "lag"):
            return list(enkf.smooth(rows, start=start, lag={"lag": exact.LAG}.get(case.task)))
        if case.task == "resume":
            options = {"start": start, "resume": True, "progress": "off"}
            first = list(da.record(enkf, list(rows)[:2], out, **options))
            return first + list(da.record(self.filter(), rows, out, **options))
        estimates = list(enkf.assimilate(rows, start=start))
        if case.task == "forecast":
            return list(enkf.forecast(estimates[-1], when(exact.AHEAD)))
        return estimates

    def filter(self):
        """Localisation and inflation are mild, as the exact posterior has neither."""
        case, units = self.case, self.units
        options = {
            "members": MEMBERS[case.filter],
            "seed": case.seed,
            "comm": self.world,
            "published": case.published,
            "surrogate": self._surrogate(),
            "localisation": {
                "distance": da.GaspariCohn(3 * units.length),
                "adaptive": da.AdaptiveLocalisation(1.0),
            }.get(case.localisation),
            "analysis": {
                "stochastic": da.Stochastic(centred=True),
                "square root": da.SquareRoot(),
                "rotated": da.SquareRoot(rotate=True),
            }.get(case.update),
        }
        if case.inflation != "default":
            options["inflation"] = {
                "multiplicative": da.Multiplicative(1.005),
                "relaxed": da.RelaxToPriorSpread(0.01),
                "additive": da.Additive(0.02),
            }.get(case.inflation)
        if case.noise:
            options["model_noise"] = self._matern(**exact.NOISE) * (1 / math.sqrt(units.time))
        if case.bounds:  # which no member reaches
            options["after_analysis"] = da.Bounds(-50 * units.field, 50 * units.field, field="u")
        if case.outliers:
            options["outliers"] = da.Outliers()
        if case.filter == "multifidelity":  # the published perturbations leave it too narrow
            options["consistent"] = True
        kind = {"EnKF": da.EnKF, "multifidelity": da.MultifidelityEnKF}
        prior = None if case.model == "steady" else self._matern(**exact.PRIOR)
        return kind.get(case.filter, da.MultilevelEnKF)(
            self.model, self._sensors(), prior, **options
        )

    def plain(self, estimate):
        """Return an estimate's means and spreads, field by field from west to east."""
        name = exact.unknown_of(self.case)
        moments = []
        for k, state in enumerate([estimate.mean, estimate.std]):
            pieces = list(zip(state if self.blocked else [state], self.scales, strict=True))
            if name:
                pieces.append((estimate.parameters[name][k], self.units.of(name)))
            moments.append(np.concatenate([self._by_position(x) / unit for x, unit in pieces]))
        return np.array(moments)

    def _by_position(self, value):
        if not isinstance(value, fem.Function):
            return np.array([value])
        owned = value.function_space.dofmap.index_map.size_local
        mine = value.function_space.tabulate_dof_coordinates()[:owned, 0], value.x.array[:owned]
        x, values = np.hstack(self.comm.allgather(np.array(mine)))
        return values[np.argsort(x)]

    def _matern(self, std, length, mean=0.0):
        units = self.units
        # Only a user's own step sets its boundary value, so there the prior must have it too.
        wall = exact.GUESSES["w"] if mean and self.case.model == "solver" else mean
        mean, std = self._state(lambda x: np.where(x < 1e-6, wall, mean)), std * units.field
        std = [std, 0.0] if self.blocked else std
        return da.priors.Matern(self.model, mean=mean, std=std, length=length * units.length)

    def _state(self, *profiles):
        problem = self.problem
        state = [fem.Function(one.function_space) for one in (problem.u, problem.product)]
        for function, profile, unit in zip(state, profiles, self.scales, strict=False):
            function.interpolate(lambda x: unit * profile(problem.plain(x)))  # noqa: B023
        return state if self.blocked else state[0]

    def _sensors(self):
        fields = [self.problem.u, *[self.problem.product] * self.blocked]
        covariance = exact.covariance_of(self.case) * np.outer(*[self.reading_units] * 2)
        points = [self.units.at(x) for _, x in exact.POINTS]
        noise = {"covariance": covariance}
        if not self.case.correlated:
            noise = {"std": np.sqrt(covariance.diagonal())}
        if not self.blocked:
            return da.PointSensors(self.model, points, **noise)
        first, second = (
            da.PointSensors(self.model, some, field=field, std=1.0)
            for some, field in zip((points[:4], points[4:]), fields, strict=True)
        )
        return Both(first + second, **noise)

    def _surrogate(self):
        cheap = max(len(MEMBERS[self.case.filter]) - 1, 1)
        tolerances = [1e-4, 1e-3][:cheap]
        match self.case.surrogate:
            case "paper":
                return da.AdaptiveBasis(tolerances, whole_space=True, summed=True)
            case "memoryless":
                return da.AdaptiveBasis(tolerances, memory=False)
            case "fixed":
                return da.FixedBasis(self.model, self._snapshots(), [0.0] * cheap)
            case "full":
                return da.FullOrder()
            case "second model":
                return da.CheapModel(Problem(self.case, self.comm, exact.CELLS, self.folder).model)
            case "coarse":
                return da.CoarseMesh(Problem(self.case, self.comm, 16, self.folder).model)
        return None

    def _snapshots(self):
        """Yield states that vary every field and the parameter, before and after a step."""
        rng = np.random.default_rng(0)
        problem, when = self.problem, self.units.when
        name = exact.unknown_of(self.case)

        def profile():
            values = rng.standard_normal(len(exact.X))
            return lambda x: np.interp(x, exact.X, values)

        for _ in range(40):
            if name:
                x = problem.plain(problem.space.tabulate_dof_coordinates().T)
                problem.set_parameters({name: profile()(x if name == "f" else 0.0)})
            state = self._state(profile(), profile())
            yield state
            yield self.model.advance(state, when(0.0), when(exact.DT))
        problem.set_parameters(exact.GUESSES)


class Both(da.Sensors):
    """Sensors of two fields, whose errors may be correlated with each other's."""

    linear = True

    def __init__(self, joined, std=None, covariance=None):
        super().__init__(joined.model, joined.size, std, covariance, joined.positions)
        self._joined = joined

    def observe(self, block, time):
        return self._joined.observe(block, time)
