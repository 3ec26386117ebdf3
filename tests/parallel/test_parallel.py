"""Sharing out members, and random streams."""

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from dolfinx_enkf.parallel import Groups, Streams, together

pytestmark = pytest.mark.mpi
WORLD = MPI.COMM_WORLD


@settings(max_examples=25)
@given(rows=st.integers(0, 7), columns=st.integers(0, 7))
def test_shares_are_even_and_join_up(rows, columns):
    groups, whole = Groups(WORLD, MPI.COMM_SELF), np.arange(rows * columns, dtype=float)
    whole, share = whole.reshape(rows, columns), groups.share(columns)
    assert np.ptp(WORLD.allgather(len(share))) <= 1
    assert_array_equal(groups.gather(whole[:, share]), whole)
    assert_array_equal(groups.transpose(whole[:, share]), whole[groups.share(rows)])


@settings(max_examples=25)
@given(seed=st.integers(0, 2**80), chosen=st.lists(st.integers(0, 9), max_size=4))
def test_a_member_draws_the_same_in_any_company(seed, chosen):
    streams = Streams(seed, 3)
    every = np.array([rng.standard_normal(5) for rng in streams.generators("data", range(10))]).T
    assert_array_equal(streams.normal("data", chosen, 5), every[:, chosen])


def test_streams_are_independent():
    keys = [(0, 0, "a"), (1, 0, "a"), (0, 1, "a"), (0, 0, "b")]
    draws = np.hstack([Streams(*key[:2]).normal(key[2], range(3), 10_000) for key in keys])
    assert np.abs(np.cov(draws.T) - np.eye(12)).max() < 0.05


def test_an_error_keeps_its_kind_and_names_its_rank_once():
    class Own(KeyError):
        pass

    with pytest.raises(KeyError, match="words") as caught, together(WORLD), together(WORLD):
        if WORLD.rank == WORLD.size - 1:
            raise Own("words")
    assert str(caught.value).count(f"on rank {WORLD.size - 1}") == (WORLD.rank < WORLD.size - 1)
