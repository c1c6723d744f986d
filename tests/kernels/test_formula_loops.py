"""The compiled loops against their twins in NumPy."""

import numpy as np
import pytest

from hodlrkit.kernels._formula import SHAPE, Formula, RadialFactor, Shape, Term, Turn
from hodlrkit.kernels._formula_loops import TILE, WORK_SIZE, add_blocks, evaluate_batch
from hodlrkit.kernels._matern import fit_pieces, sample_points

OCTAVES = range(-8, 3)
ROOT = fit_pieces(OCTAVES, sample_points(OCTAVES) ** 0.3, below=0.25, above=7.0)
A, B, C = 0.7, 1.3, 0.4


def root(squares):
    return np.select([squares < 2**-8, squares >= 8], [0.25, 7.0], squares**0.3)


TWINS = {
    Shape.GAUSSIAN: lambda r: np.exp(-(r**2)),
    Shape.DAMPED_POLYNOMIAL: lambda r: (A + B * r + C * r**2) * np.exp(-r),
    Shape.DAMPED_RECIPROCAL: lambda r: np.exp(-r) / np.where(r > 0, r, np.inf),
    Shape.RATIONAL: lambda r: (1 + r**2) ** -A,
    Shape.PERIODIC: lambda r: np.exp(-A * np.sin(np.pi * r) ** 2),
    Shape.COSINE: lambda r: np.cos(2 * np.pi * (r - A)),
    Shape.POLYNOMIAL: lambda r: A + B * r + C * r**2,
    Shape.LOGARITHM: lambda r: np.log1p(r**2),
    Shape.RECIPROCAL: lambda r: 1 / np.where(r > 0, r, np.inf),
    Shape.PIECEWISE: lambda r: root(r**2),
    Shape.PIECEWISE_DECAY: lambda r: np.exp(-root(r**2)),
}


def factor(shape, *weights):
    pieces = ROOT if shape in (Shape.PIECEWISE, Shape.PIECEWISE_DECAY) else None
    return RadialFactor(shape, np.array(weights), A, B, C, pieces)


def twin(terms, left, right):
    differences = left[:, :, None] - right[:, None]

    def values(factor):
        return TWINS[factor.shape](np.linalg.norm(factor.weights[:, None, None] * differences, axis=0))

    return sum(term.coefficient * np.prod([values(each) for each in term.factors], axis=0) for term in terms)


@pytest.mark.parametrize("shape", TWINS)
@pytest.mark.parametrize(("height", "width"), [(1, 1), (70, 37), (2, 1100)])
def test_evaluate(shape, height, width):
    rng = np.random.default_rng(0)
    left, right = rng.random((2, height)), rng.random((2, width))
    right[:, 0] = left[:, 0]
    terms = (
        Term(2.0, (factor(shape, 4, 1),)),
        Term(-0.5, (factor(Shape.GAUSSIAN, 0, 1), factor(shape, 1, 0))),
    )
    out = np.empty((1, height, width))
    evaluate_batch(Formula(terms).table(2), left, right, False, out, np.empty(WORK_SIZE))
    np.testing.assert_allclose(out[0], twin(terms, left, right), rtol=1e-14, atol=2e-14)


@pytest.mark.parametrize("shape", Shape)
@pytest.mark.parametrize(("height", "width"), [(1, 1), (70, 37)])
def test_a_turned_factor_in_the_loop_and_in_numpy(shape, height, width):
    rng, cosine, sine = np.random.default_rng(0), np.cos(0.4), np.sin(0.4)
    left, right = rng.random((3, height)), rng.random((3, width))
    rotation = np.array([[cosine, 0, -sine], [0, 1, 0], [sine, 0, cosine]])
    if shape == Shape.CROSS_TERM:
        plain, differences = (
            factor(shape, 4, 0, 1),
            (rotation @ left)[:, :, None] - (rotation @ right)[:, None],
        )
        expected = 2 * 4 * differences[0] * differences[2]
    else:
        plain = factor(shape, 4, 2, 1)
        expected = twin([Term(2.0, (plain,))], rotation @ left, rotation @ right)
    formula, out = (
        Formula((Term(2.0, (plain._replace(turn=Turn(2, 0, 0.4)),)),)),
        np.empty((1, height, width)),
    )
    evaluate_batch(formula.table(3), left, right, False, out, np.empty(WORK_SIZE))
    np.testing.assert_allclose(out[0], expected, rtol=1e-13, atol=1e-13)
    np.testing.assert_allclose(formula.between(left.T, right.T), expected, rtol=1e-13, atol=1e-13)


@pytest.mark.parametrize("size", [1, 7, 8, 9, 49])
def test_a_square_is_mirrored(size):
    terms = (Term(2.0, (factor(Shape.GAUSSIAN, 4, 1),)),)
    points, out = np.random.default_rng(0).random((2, 2 * size)), np.full((2, size, size), np.nan)
    evaluate_batch(Formula(terms).table(2), points, points, True, out, np.empty(WORK_SIZE))
    expected = [twin(terms, half, half) for half in np.hsplit(points, 2)]
    np.testing.assert_allclose(out, expected, rtol=1e-14, atol=2e-14)


def test_add_blocks():
    rng, terms = np.random.default_rng(0), (Term(2.0, (factor(Shape.GAUSSIAN, 4, 1),)),)
    points, x, y = rng.random((2, 200)), rng.normal(size=(200, 3)), np.ones((200, 3))
    strips, runs = np.array([[5, 21, 0, 2]]), np.array([[0, 3, False], [50, 150, True]])
    add_blocks(Formula(terms).table(2), points, points, strips, runs, x, y, np.empty(WORK_SIZE + 21 * TILE))
    is_used = np.zeros((200, 200))
    is_used[5:26, :3] = is_used[5:26, 50:] = is_used[50:, 5:26] = 1
    np.testing.assert_allclose(y, 1 + is_used * twin(terms, points, points) @ x, rtol=0, atol=1e-13)


def test_a_shape_without_a_loop_is_an_error():
    table, points = Formula.constant(1.0).table(1), np.zeros((1, 1))
    table[:, SHAPE] = len(Shape) + 1
    with pytest.raises(NotImplementedError, match="no loop"):
        evaluate_batch(table, points, points, False, np.empty((1, 1, 1)), np.empty(WORK_SIZE))


def test_piecewise_in_numpy():
    x = np.concatenate([[0, np.inf], np.geomspace(1e-4, 100, 3000)])
    np.testing.assert_allclose(ROOT(x), root(x), rtol=2e-15)
