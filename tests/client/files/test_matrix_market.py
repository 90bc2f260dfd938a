"""Matrix Market, and NumPy's files."""

import gzip
import pickle

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_array_equal

import ritz
from samples import saved
from support import T, data_file

TEXT = """%%MatrixMarket matrix coordinate real general
% a comment
2 2 3
1 1 1.5e+02
2 1 -2.5
2 2 4
"""


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("matrix", [T, T * (1 + 2j), T.astype(int)])
def test_every_format_is_recognised_by_its_content(read, pack, matrix):
    for content in (
        saved(scipy.io.mmwrite, matrix),
        saved(scipy.io.mmwrite, sp.coo_array(matrix)),
        saved(np.save, matrix),
        saved(np.savez, A=matrix),
        *(saved(sp.save_npz, kind(matrix)) for kind in (sp.csr_array, sp.coo_array, sp.dia_matrix)),
    ):
        assert_array_equal(read(pack(content)).toarray(), matrix)
        assert_array_equal(read(pack(content), ritz.read_vectors), matrix)


def test_one_column_is_a_vector(read):
    for content in saved(scipy.io.mmwrite, T[:, :1]), saved(np.save, T[:, 0]):
        assert read(content, ritz.read_vectors).tolist() == [4, 2, 0]


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-le"),
        TEXT.replace("comment", "café").encode("cp1252"),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.replace("\n", " \n\n"),
        TEXT.replace(" ", "\t"),
        TEXT.replace("e+02", "D+02").replace(" 4", " +4."),
        TEXT.replace("-2.5\n", "-2.5\n% between\n"),
        TEXT.upper(),
        TEXT.strip(),
        "A title\n\n" + TEXT,
        TEXT.replace(".", ","),
        TEXT.replace(".", ",").replace(" ", ";"),
        TEXT.replace(" ", ",").replace("\n", ",,\n"),
    ],
)
def test_files_as_people_save_them(read, content):
    assert read(content).toarray().tolist() == [[150, 0], [-2.5, 4]]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "empty"),
        ("1 2 3", "is not Matrix Market"),
        (TEXT.replace("-2.5", "-2,5"), "line 5 .* decimal point"),
        (TEXT.replace("1.5e+02", "1,500").replace("-2.5", "2"), "line 4 .* decimal point"),
        (TEXT.replace("-2.5", "-2.5 1"), "line 5"),
        (TEXT.replace("real", "integer"), "line 4"),
        (TEXT.replace("general", "lower"), "'lower'"),
        (TEXT.replace("2 1 ", "3 1 "), "Line 5"),
        (TEXT.replace("2 2 3", "2 2"), "line 3"),
        (TEXT.replace("2 2 3", "2 2 99999999999999"), "truncated"),
        (TEXT.replace("2 2 3", "99999999999 2 3"), "impossibly large"),
        (TEXT.replace("2 2 3", "2 2 2"), "too long"),
        (TEXT[:-6], "truncated"),
        (gzip.compress(TEXT.encode())[:-9], "ended"),
        (saved(np.save, T)[:-9], "cannot read"),
        (saved(np.save, np.ones(3)), "not a matrix"),
        (saved(np.save, np.array([["a"]])), "not numbers"),
        (saved(np.save, np.array([[{}]])), "pickled"),
        (pickle.dumps(T), "is not Matrix Market"),
        (saved(np.savez, K=T, M=T), "K 3x3, M 3x3"),
        (saved(sp.save_npz, sp.csr_array(([1.0], [9], [0, 1]), (1, 1))), "indices"),
    ],
)
def test_a_bad_file_gets_a_clear_error(read, content, words):
    with pytest.raises(ritz.InvalidInputError, match=words):
        read(content)


def test_the_public_matrix_market_files():
    for path in [*data_file("formats").iterdir(), *data_file("rhs").iterdir()]:
        ours = ritz.read_matrix(path).toarray()
        if path.name.startswith("vector"):
            assert ours.ravel().tolist() == [101, 202, 0, 404]
        else:
            assert_array_equal(ours, sp.coo_array(scipy.io.mmread(path)).toarray(), path.name)
