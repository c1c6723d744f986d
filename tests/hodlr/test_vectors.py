"""Masks, Series and empty blocks, with the matrix and with the operators that it hands out."""

import numpy as np
import pandas as pd
import pytest
from sample_matrices import assert_close, sample_pair

OPERATORS = {
    "H": lambda H: H,
    "inv": lambda H: H.inv(),
    "factor": lambda H: H.factor(),
    "transposed factor": lambda H: H.factor().T,
}


@pytest.fixture(params=OPERATORS)
def operator(request):
    return OPERATORS[request.param](sample_pair("definite", 20)[0])


def uses(operator):
    products = [operator.__matmul__, operator.dot, operator.matvec, operator.rmatvec]
    return [*products, operator.solve] if hasattr(operator, "solve") else products


def test_masked_values_are_never_used(operator):
    masked = np.ma.masked_greater(np.arange(20.0), 17)
    for use in [*uses(operator), lambda v: v @ operator, lambda v: operator @ v[:, None]]:
        with pytest.raises(ValueError, match="masked"):
            use(masked)


def test_a_series_and_an_empty_mask_count_as_their_values(operator):
    v = np.arange(20.0)
    for use in uses(operator):
        for same in (pd.Series(v, index=v[::-1]), np.ma.masked_greater(v, 99)):
            assert_close(use(same), use(v), 0)
    with pytest.raises(TypeError, match="to_numpy"):
        pd.Series(v) @ operator


def test_an_empty_block_gives_an_empty_block(operator):
    assert (operator @ np.empty((20, 0))).shape == (20, 0)
    assert (np.empty((0, 20)) @ operator).shape == (0, 20)
    if hasattr(operator, "solve"):
        assert operator.solve(np.empty((20, 0), complex)).shape == (20, 0)
