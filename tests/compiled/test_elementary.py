"""The hand-written exp, log, sine and cosine against NumPy's, in units in the last place."""

import numpy as np
import pytest

from hodlrkit.compiled._elementary import cosine_of_turns, decay, log1p, sine_up_to_sign
from hodlrkit.compiled._jit import entry_point

EPS = np.finfo(float).eps
rng = np.random.default_rng(0)


@entry_point
def tabulate(x, decays, logs, sines, cosines):
    for i in range(len(x)):
        decays[i], logs[i] = decay(abs(x[i])), log1p(abs(x[i]))
        sines[i], cosines[i] = sine_up_to_sign(x[i]), cosine_of_turns(x[i])


def ours(function, x):
    results = np.empty((4, len(x)))
    tabulate(np.array(x, float), *results)
    return results[[decay, log1p, sine_up_to_sign, cosine_of_turns].index(function)]


def with_neighbours(x):
    return np.concatenate([np.nextafter(x, 0), x, np.nextafter(x, np.inf)])


def test_exp():
    # The reduced argument jumps at the odd multiples of ln 2 / 2.
    jumps = with_neighbours(np.arange(865) * np.log(2) / 2)
    t = np.r_[jumps, rng.uniform(0, 300, 10**5), 10 ** rng.uniform(-300, 2, 10**5)]
    np.testing.assert_allclose(ours(decay, t), np.exp(-t), rtol=3 * EPS, atol=0)
    assert ours(decay, [0.0, 300.0, 745.0, 1e20, 1e308, np.inf]).tolist() == [1, 0, 0, 0, 0, 0]


def test_log():
    # The mantissa jumps where 1 + x is an odd power of √2.
    jumps = with_neighbours(2 ** (np.arange(1, 2040) / 2) - 1)
    x = np.r_[0, jumps, rng.uniform(0, 4, 10**5), 10 ** rng.uniform(-300, 308, 10**5)]
    np.testing.assert_allclose(ours(log1p, x), np.log1p(x), rtol=3 * EPS, atol=0)


@pytest.fixture
def turns():
    spread = rng.choice([-1, 1], 10**5) * 10 ** rng.uniform(-300, 15, 10**5)
    return np.r_[with_neighbours(np.arange(-40, 41) / 4 + 16), rng.uniform(-3, 3, 10**5), spread, 0]


def test_sine(turns):
    # Subtracting the nearest integer is exact, which spares the reference the rounding of πx.
    exact = np.abs(np.sin(np.pi * (turns - np.round(turns))))
    np.testing.assert_allclose(np.abs(ours(sine_up_to_sign, turns)), exact, rtol=4 * EPS, atol=0)


def test_cosine(turns):
    exact = np.cos(2 * np.pi * (turns - np.round(turns)))
    np.testing.assert_allclose(ours(cosine_of_turns, turns), exact, rtol=0, atol=4 * EPS)


def test_periods_are_removed_from_the_largest_numbers_too():
    x = np.array([2.0**51 + 0.5, 2.0**51 + 1, 2.0**52 + 1, 2.0**53 + 2, 2.0**104 + 2.0**52, 1e300])
    x = np.r_[x, -x]
    np.testing.assert_allclose(np.abs(ours(sine_up_to_sign, x)), 2 * (x % 1), rtol=0, atol=4 * EPS)
    np.testing.assert_allclose(ours(cosine_of_turns, x), 1 - 4 * (x % 1), rtol=0, atol=4 * EPS)
