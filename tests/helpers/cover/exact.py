"""The problems in plain units, and their exact posteriors, in NumPy alone.

A field on the unit interval diffuses and decays, with the source ``a + f(x) + g(t) |x - 1/2|``, and
has the value ``w`` at one node. In the blocked problem it decays into a second field, which starts
at exactly zero. Every quantity is held as a row of coefficients: its mean, and then its slope by
each of many independent standard normal numbers.
"""

import itertools
import math

import numpy as np

CELLS = 24
DT = 0.05
DIFFUSIVITY, DECAY, DAMPING = 0.08, 0.8, 1.0
TIMES = np.array([0.0, 0.1, 0.25, 0.35])
AHEAD = 0.45  # the time of a forecast
LAG = 1
POINTS = [(0, 0.21), (0, 0.43), (0, 0.62), (0, 0.88), (-1, 0.33), (-1, 0.74)]  # field, position
STD = np.array([0.15, 0.1, 0.2, 0.15, 0.1, 0.1])
PRIOR = {"mean": 0.5, "std": 0.5, "length": 0.6}
NOISE = {"std": 0.25, "length": 0.7}
GUESSES = {"a": 0.5, "w": 0.3, "f": 0.0}
SPREADS = {"a": 1.5, "w": 0.3, "f": 1.5}
FIELD_LENGTH = 0.7
DRIFT = 2.0
FORCING = np.array([[-0.1, 0.0], [0.07, 6.0], [0.2, -3.0], [0.5, 4.0]])
HELD_OUT = 1
SPIKE = (2, 0), 30.0  # a wild reading, and its error over what the filter expects

X = np.linspace(0, 1, CELLS + 1)


def unknown_of(case):
    """Return the name of the unknown parameter, if there is one."""
    return {"none": None, "Dirichlet": "w", "field": "f"}.get(case.unknown, "a")


def start_of(case):
    return TIMES[0] - 2 * DT * case.early_start


def wall_of(case):
    """Return the position of the Dirichlet node."""
    return 0.5 if case.model == "periodic" else 0.0


def covariance_of(case):
    """Return that of the sensors' errors."""
    apart = np.abs(np.subtract.outer(*[np.arange(len(STD))] * 2))
    return np.outer(STD, STD) * (0.6 * case.correlated) ** apart


def _assembled(element):
    matrix = np.zeros((CELLS + 1, CELLS + 1))
    for k in range(CELLS):
        matrix[k : k + 2, k : k + 2] += element
    return matrix


M = _assembled(np.array([[2, 1], [1, 2]]) / (6 * CELLS))
K = _assembled(np.array([[1, -1], [-1, 1]]) * CELLS)


def _matern_root(length, free, periodic=False):
    """Return a root of the covariance that the documentation of ``priors.Matern`` states."""
    kappa = math.sqrt(3) / length
    robin = np.diag(np.isin(X, [0, 1]) * (not periodic) * kappa / math.sqrt(2))
    operator = free.T @ (kappa**2 * M + K + robin) @ free
    return 2 * kappa**1.5 * free @ np.linalg.solve(operator, free.T @ np.linalg.cholesky(M))


class Exact:
    """The joint Gaussian of a case's states and readings, and data that are drawn from it."""

    SOURCES = 300

    def __init__(self, case):
        self.case = case
        self._used = 0
        self._wall = np.isclose(X, wall_of(case))
        tied = np.eye(CELLS + 1)
        if case.model == "periodic":
            tied[-1, 0] = 1
            tied = tied[:, :-1]
        self._free = tied[:, ~self._wall[: tied.shape[1]]]
        self.states = dict(self._path())
        fields = [self.states[time]["fields"] for time in TIMES]
        hats = [[np.interp(x, X, row) for row in np.eye(len(X))] for _, x in POINTS]
        root = np.linalg.cholesky(covariance_of(case))
        self.readings = np.array(
            [
                np.array([hat @ now[k] for hat, (k, _) in zip(hats, POINTS, strict=True)])
                + self._random(root)
                for now in fields
            ]
        )
        truth = np.append(1, np.random.default_rng(case.seed).standard_normal(self.SOURCES))
        self.data = self.readings @ truth
        if case.missing:
            self.data[[0, 2, 3], [4, 3, 0]] = self.data[1] = np.nan
        self.used = np.isfinite(self.data)
        self.used[:, HELD_OUT] &= not case.held_out
        self.wild = np.zeros(self.data.shape, dtype=bool)
        if case.outliers:
            place, size = SPIKE
            self.wild[place] = True
            self.used[place] = False
            expected = self._given(self.readings[place][None], place[0])[1, 0]
            self.data[place] += size * expected

    def posteriors(self):
        """Return, for each estimate of the task, the mean and the spread of every unknown."""
        rows = len(TIMES)
        seen = {
            "smooth": [(time, rows) for time in TIMES],
            "lag": [(time, k + 1 + LAG) for k, time in enumerate(TIMES)],
            "calibrate": [("start", rows)],
            "forecast": [(AHEAD, rows)],
        }.get(self.case.task, [(time, k + 1) for k, time in enumerate(TIMES)])
        return np.array([self._given(self._unknowns(time), count) for time, count in seen])

    def groups(self):
        """Return the rows of each field and of the parameter, in the order of the posteriors."""
        state = self.states["start"]
        sizes = [*map(len, state["fields"]), *map(len, state["parameter"])]
        return np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])

    def _unknowns(self, time):
        return np.vstack([*self.states[time]["fields"], *self.states[time]["parameter"]])

    def _given(self, quantities, rows):
        used = self.used[:rows]
        readings = self.readings[:rows][used]
        slopes = readings[:, 1:]
        gain = np.linalg.solve(slopes @ slopes.T, slopes @ quantities[:, 1:].T).T
        mean = quantities[:, 0] + gain @ (self.data[:rows][used] - readings[:, 0])
        return np.array([mean, np.linalg.norm(quantities[:, 1:] - gain @ slopes, axis=1)])

    def _known(self, values):
        return np.pad(np.reshape(values, (-1, 1)), ((0, 0), (0, self.SOURCES))).astype(float)

    def _random(self, root):
        first = 1 + self._used
        self._used += root.shape[1]
        return np.pad(root, ((0, 0), (first, self.SOURCES - self._used)))

    def _field(self, std, length):
        return std * self._random(_matern_root(length, self._free, self.case.model == "periodic"))

    def _path(self):
        case = self.case
        name = unknown_of(case)
        p = {key: self._known(guess) for key, guess in GUESSES.items()}
        if name:
            root = _matern_root(FIELD_LENGTH, np.eye(len(X))) if name == "f" else np.ones((1, 1))
            p[name] = p[name] + SPREADS[name] * self._random(root)
        u = self._known(PRIOR["mean"]) + self._field(PRIOR["std"], PRIOR["length"])
        u[self._wall] = p["w"]
        other = 0 * u  # the velocity, the backward difference, or the second field
        steady = case.model == "steady"

        def state():
            fields = [u, other] if case.model == "blocked" else [u]
            return {"fields": fields, "parameter": [p[name]] if name else []}

        if steady:
            u = self._solved(DIFFUSIVITY * K + DECAY * M, self._load(p, start_of(case)), p["w"])
        yield "start", state()
        for before, time in itertools.pairwise([start_of(case), *TIMES, AHEAD]):
            root = math.sqrt(time - before)
            drift = DRIFT * root * self._random(np.ones((1, 1))) * (case.unknown == "drifting")
            if steady:  # the state follows the parameter at once
                p["a"] = p["a"] + drift
                u = self._solved(DIFFUSIVITY * K + DECAY * M, self._load(p, time), p["w"])
            else:
                for step in range(round((time - before) / DT)):
                    u, other = self._step(u, other, p, before + step * DT)
                p["a"] = p["a"] + drift
            if case.noise:
                u = u + root * self._field(**NOISE)
            yield time, state()

    def _load(self, p, time):
        pushed = self.case.forcing * np.interp(time, *FORCING.T) * np.abs(X - 0.5)
        return M @ (p["a"] + p["f"] + self._known(pushed))

    def _solved(self, matrix, load, at_wall):
        free = self._free
        lifted = self._wall[:, None] * at_wall
        inside = np.linalg.solve(free.T @ matrix @ free, free.T @ (load - matrix @ lifted))
        return lifted + free @ inside

    def _step(self, u, other, p, time):
        kind = self.case.model
        A = DIFFUSIVITY * K + DECAY * M
        if kind in ("one state", "solver"):
            return self._solved(M / DT + A, M @ u / DT + self._load(p, time + DT), p["w"]), other
        if kind == "two states":
            past = M @ (2 * u - (u - DT * other) / 2) / DT
            new = self._solved(1.5 * M / DT + A, past + self._load(p, time + DT), p["w"])
            return new, (new - u) / DT
        h = DT / 2
        load = self._load(p, time + h)
        if kind == "wave":
            inertia = (1 / h**2 + DAMPING / h) * M
            middle = self._solved(inertia + A, inertia @ u + M @ other / h + load, p["w"])
            return 2 * middle - u, 2 * (middle - u) / h - other
        middle = self._solved(M / h + A, M @ u / h + load, p["w"])
        if kind == "blocked":
            made = M @ (other / h + DECAY * middle)
            other = 2 * np.linalg.solve(M / h + DIFFUSIVITY * K, made) - other
        return 2 * middle - u, other
