"""Every pair of options gives the exact posterior, in any units and on any ranks."""

import pytest
from cover.judge import faults
from cover.options import MEANINGLESS, Case, all_pairs, cover, pairs
from cover.run import run

QUICK = 10  # cases of the first cover that are run with the quick tests


def check(cases):
    if any(case.model == "periodic" for case in cases):
        try:
            import dolfinx_mpc  # noqa: F401
        except ImportError:
            cases = [case for case in cases if case.model != "periodic"]
    assert not [f"{case}: {found}" for case, found in faults(cases) if found]


def test_a_cover_holds_every_pair_that_has_a_meaning_in_few_cases():
    cases = cover(7)
    assert set().union(*(pairs(vars(case)) for case in cases)) == all_pairs()
    assert len(cases) < 80


def test_part_of_a_cover():
    check(cover(0)[:QUICK])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_whole_cover(seed):
    check(cover(seed))


@pytest.mark.parametrize("pair", MEANINGLESS, ids=str)
def test_a_pair_with_no_meaning_is_refused_in_words(pair):
    with pytest.raises(ValueError, match=MEANINGLESS[pair]):
        run(Case.of(**dict(pair)))


@pytest.mark.parametrize("unknown", ["constant", "Dirichlet"])
def test_a_fixed_basis_holds_the_boundary_values_of_a_user_s_own_solver(unknown):
    options = {"inflation": "multiplicative", "task": "smooth", "noise": True, "bounds": True}
    check([Case.of(model="solver", surrogate="fixed", unknown=unknown, **options)])


@pytest.mark.parametrize("surrogate", ["coarse", "second model"])
@pytest.mark.parametrize("filter", ["multifidelity", "three levels"])
def test_so_does_a_cheap_model(surrogate, filter):
    check([Case.of(model="solver", surrogate=surrogate, filter=filter, early_start=True)])
