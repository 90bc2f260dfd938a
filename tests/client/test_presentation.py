"""Plots, printing and advice."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_array_equal

import ritz
from ritz import gallery
from support import B_STAR, T

A = gallery.bidiagonal()


@pytest.fixture
def ax():
    return Figure().subplots()


def test_the_plot_has_each_columns_history(client, ax):
    result = client.solve(A, gallery.right_hand_sides(A, 2) * [1, 0], method="gmres-dr")
    curve, _, zero, _ = result.plot(ax).lines
    assert_array_equal(curve.get_ydata(), result.columns[0].history)
    assert ax.get_yscale() == "log"
    assert zero.get_ydata()[0] > 0
    assert [text.get_text() for text in ax.get_legend().texts] == ["column 0", "column 1"]


def test_the_spectrum_has_every_ritz_value_or_says_how_to_get_some(client, ax):
    matrix = client.matrix(A)
    with pytest.raises(ritz.NotFoundError, match="refine"):
        matrix.plot_spectrum(ax)
    values = matrix.refine(k=6).ritz_values
    *drawn, _ = matrix.plot_spectrum(ax).lines
    assert sorted(np.concatenate([line.get_xdata() for line in drawn])) == sorted(values.real)


def test_results_and_matrices_print_for_a_terminal_and_a_notebook(client):
    matrix = client.matrix(T)
    matrix.prepare()
    result = matrix.solve(np.outer(B_STAR, np.arange(20)))
    assert str(result).startswith("20 of 20 converged: residual ")
    assert (result._repr_html_().count("<tr>"), "and 8 more" in result._repr_html_()) == (13, True)
    for text in (str(matrix.info()), matrix.info()._repr_html_()):
        assert matrix.fingerprint in text
        assert "direct with lu" in text


@pytest.mark.parametrize(
    ("A", "options", "words"),
    [
        (A, {"method": "gmres", "max_matvecs": 9}, "raise max_matvecs, or continue from x0"),
        (gallery.convection_diffusion(5), {"rtol": 1e-19}, "rounding allows.* raise rtol to"),
        (np.diag([1.0, 0]), {}, "may be singular"),
        (np.diag([1.0, 2]), {"shifts": [0, 2]}, "first shift 2 .* may be an eigenvalue"),
    ],
)
def test_a_failure_says_why_and_what_to_try(client, A, options, words):
    with pytest.warns(ritz.ConvergenceWarning, match=words) as caught:
        result = client.solve(A, np.ones(A.shape[0]), **options)
    assert (str(caught[0].message) in str(result), caught[0].filename) == (True, __file__)
