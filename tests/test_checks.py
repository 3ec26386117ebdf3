"""How times are written in messages."""

import numpy as np
import pytest

from dolfinx_enkf.checks import time_text


@pytest.mark.parametrize("text", ["1700000060", "1700000060.25", "0.1", "1e-09", "-3", "0"])
def test_a_time_has_the_digits_that_it_needs(text):
    assert time_text(np.float64(text)) == text


def test_round_off_shows_only_where_it_tells_two_times_apart():
    assert time_text(3 * 0.1) == time_text(3 * 0.1, 0.4) == "0.3"
    assert (time_text(3 * 0.1, 0.3), time_text(0.3, 3 * 0.1)) == ("0.30000000000000004", "0.3")
