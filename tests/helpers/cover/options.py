"""The options, and a few cases in which every pair of their values meets."""

import itertools
import random
from types import SimpleNamespace

OPTIONS = {
    "model": [
        "theta",
        "one state",
        "two states",
        "solver",
        "steady",
        "wave",
        "periodic",
        "blocked",
    ],
    "task": ["assimilate", "smooth", "lag", "calibrate", "forecast", "resume"],
    "filter": ["EnKF", "multilevel", "multifidelity", "three levels"],
    "surrogate": ["default", "paper", "memoryless", "fixed", "full", "coarse", "second model"],
    "unknown": ["none", "constant", "drifting", "Dirichlet", "field"],
    "localisation": ["none", "distance", "adaptive"],
    "update": ["default", "stochastic", "square root", "rotated"],
    "inflation": ["default", "none", "multiplicative", "relaxed", "additive"],
    "published": [None, False, True],
    "noise": [False, True],
    "bounds": [False, True],
    "outliers": [False, True],
    "missing": [False, True],
    "held_out": [False, True],
    "correlated": [False, True],
    "early_start": [False, True],
    "forcing": [False, True],
    "units": ["plain", "tiny", "huge", "far off"],
    "ranks": ["one", "two", "one mesh"],
}

# Pairs that have no meaning, and words that the refusal must hold.
MEANINGLESS = {
    (("model", "steady"), ("unknown", "none")): "parameter",
    (("filter", "EnKF"), ("surrogate", "paper")): "learns from full-order members",
    (("filter", "EnKF"), ("surrogate", "memoryless")): "learns from full-order members",
    (("filter", "EnKF"), ("surrogate", "coarse")): "there is only one",
    (("filter", "EnKF"), ("surrogate", "second model")): "there is only one",
}
CANDIDATES = 20  # cases that are tried for each one that is kept


class Case(SimpleNamespace):
    """A value for every option, and a seed."""

    @classmethod
    def of(cls, seed=0, **given):
        """Return the case that has the first value of each option that is not given."""
        return cls(**{name: values[0] for name, values in OPTIONS.items()} | given, seed=seed)

    def but(self, **changes):
        return Case(**vars(self) | changes)

    def __str__(self):
        usual = vars(Case.of())
        chosen = {name: value for name, value in vars(self).items() if value != usual[name]}
        return ", ".join(f"{name}={value!r}" for name, value in chosen.items())


def pairs(choice):
    """Return the pairs of values in a dictionary of options."""
    return set(itertools.combinations([(n, choice[n]) for n in OPTIONS if n in choice], 2))


def all_pairs():
    """Return every pair that has a meaning."""
    values = [[(name, value) for value in OPTIONS[name]] for name in OPTIONS]
    every = (itertools.product(*two) for two in itertools.combinations(values, 2))
    return set(itertools.chain(*every)) - MEANINGLESS.keys()


def cover(seed):
    """Return cases that hold every pair, each chosen greedily for the pairs that it adds."""
    rng = random.Random(seed)
    left = all_pairs()
    cases = []
    while left:
        ordered = sorted(left, key=str)
        tried = [_completed(dict(rng.choice(ordered)), left, rng) for _ in range(CANDIDATES)]
        best = max(tried, key=lambda choice: len(pairs(choice) & left))
        left -= pairs(best)
        cases.append(Case.of(1000 * seed + len(cases), **best))
    return cases


def _completed(choice, left, rng):
    place = {name: number for number, name in enumerate(OPTIONS)}

    def worth(name, value):
        new = {
            ((name, value), other) if place[name] < place[other[0]] else (other, (name, value))
            for other in choice.items()
        }
        return -1 if new & MEANINGLESS.keys() else len(new & left) + rng.random()

    for name in rng.sample(list(OPTIONS), len(OPTIONS)):
        if name not in choice:
            choice[name] = max(OPTIONS[name], key=lambda value: worth(name, value))
    return choice
