"""Report.plot and plot_ranks."""

import matplotlib
import numpy as np
import pytest
from gaussian_pairs import compressed, rbf
from matplotlib.figure import Figure

import hodlrkit as hk


@pytest.fixture
def ax():
    return Figure().subplots()


def test_a_report_shows_its_estimates_intervals_and_spectrum(ax):
    report = hk.validate(*compressed(9), rng=0)
    assert report.plot(ax) is ax
    ax.figure.draw_without_rendering()
    assert ax.get_yticklabels()[0].get_text().startswith("KL") and len(ax.lines) == 5
    assert ax.lines[0].get_xdata()[0] == report.kl.value
    np.testing.assert_allclose(ax.collections[0].get_segments()[0][:, 0], [report.kl.low, report.kl.high])
    counts, edges, _ = ax.child_axes[0].patches[0].get_data()
    assert 256 < counts.max() <= 512 and 0 < counts[0] < 5 and 0 < counts[-1] < 5
    np.testing.assert_allclose(1 + edges[[0, -1]], report.spectrum)


def test_zero_infinite_and_missing_measures_are_drawn(ax):
    A, H = compressed(4)
    hk.validate(A, H, rng=0).plot(ax)
    assert "not positive definite" in ax.get_xlabel() and ax.texts[0].get_text() == "infinite"
    H, other = compressed(9)[1], ax.figure.add_subplot()
    assert "zero" in [text.get_text() for text in hk.validate(H, H, rng=0).plot(other).texts]
    assert not hk.validate(H, H, measures=["spectrum"]).plot(ax.figure.add_subplot()).lines
    ax.figure.draw_without_rendering()


def test_the_blocks_tile_the_matrix_and_carry_its_ranks(ax):
    H = hk.compress(rbf(301, 0.05, 0.1), leaf_size=40, rng=0)
    assert hk.plot_ranks(H, ax) is ax
    ax.figure.draw_without_rendering()
    covered = np.zeros(H.shape, int)
    for path in (path for collection in ax.collections for path in collection.get_paths()):
        (left, top), (right, bottom) = path.get_extents().get_points().astype(int)
        covered[top:bottom, left:right] += 1
    assert (covered == 1).all()
    ranks = np.concatenate([np.tile(level, 2) for level in H.ranks])
    np.testing.assert_array_equal(ax.collections[0].get_array(), ranks)
    assert [int(text.get_text()) for text in ax.texts] == ranks.tolist()


def test_a_single_leaf_is_drawn_on_new_axes():
    matplotlib.use("Agg")
    import matplotlib.pyplot as plt

    ax = hk.plot_ranks(hk.compress(np.eye(3)))
    ax.figure.draw_without_rendering()
    plt.close(ax.figure)
    assert ax.get_xlim() == (0, 3) and len(ax.collections[1].get_paths()) == 1


def test_bad_arguments_are_named(ax):
    with pytest.raises(TypeError, match="H must be a HODLR"):
        hk.plot_ranks(np.eye(3), ax)
    with pytest.raises(TypeError, match="ax must be one Matplotlib Axes"):
        hk.plot_ranks(compressed(9)[1], ax.figure)
