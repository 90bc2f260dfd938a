"""Triplets, and the text that Abaqus, hypre and Octave write."""

import gzip
import zipfile

import numpy as np
import pytest

import ritz
from support import data_file

K, B = [[4, 1], [1, 3]], [1.5, -2.5, 3.5]
TRIPLETS = "1 1 4\n2 1 1\n1 2 1\n2 2 3\n"


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (TRIPLETS, K),
        (TRIPLETS.replace(" ", ".0000000e+00   "), K),
        ("row,col,value\n" + TRIPLETS.replace(" ", ","), K),
        ("col,row,value\n1,2,1.5\n2,1,2.5\n", [[0, 2.5], [1.5, 0]]),
        ("value,i,j\n3,1,2\n4,2,1\n", [[0, 3], [4, 0]]),
        (",row,col,data\n0,0,1,3.0\n1,1,0,4.0\n", [[0, 3], [4, 0]]),
        (",0,1\n0,4,1\n1,1,3\n", K),
        ("2 2 4\n" + TRIPLETS, K),
        (("2 2 4\n" + TRIPLETS).replace(" ", ".0e+00 ").replace("\n", ".0e+00\n"), K),
        ("2 2 0\n" + TRIPLETS.replace("\n", ".0\n"), K),
        ("0,1\n4.0,1.0\n1.0,3.0\n", K),
        ("0,1,2\n4.5,1.0,0.0\n2.0,5.0,1.0\n0.0,3.0,6.0\n", [[4.5, 1, 0], [2, 5, 1], [0, 3, 6]]),
        ("0,1,2\n" + TRIPLETS.replace(" ", ".0,").replace("\n", ".0\n"), K),
        ("0 1 2\n1 0 3\n0 0 4\n1 1 5\n1 1 1\n", [[4, 2], [3, 6]]),
        ("col,row,c\n1,2,1.5\n2,1,2.5\n", [[0, 2.5], [1.5, 0]]),
        ("L,C,R\n1.5,2,3\n4,5.5,6\n7,8,9.5\n", [[1.5, 2, 3], [4, 5.5, 6], [7, 8, 9.5]]),
        ("a,b,c,d,e,f,g,h,i,j\n" + "1,2,3,4,5,6,7,8,9,0\n" * 10, [[*range(1, 10), 0]] * 10),
        ("real,imag,row,col\n1,5,1,2\n2,7,2,1\n", [[0, 1 + 5j], [2 + 7j, 0]]),
        ("c,r,v\n1,2,1.5\n2,1,2.5\n", [[0, 2.5], [1.5, 0]]),
        ("col_indices,row_indices,v\n1,2,1.5\n2,1,2.5\n", [[0, 2.5], [1.5, 0]]),
        ("id,row,col,data\n1,1,2,3.0\n2,2,1,4.0\n", [[0, 3], [4, 0]]),
        ("row,col,imag,real\n1,2,-2,1\n2,1,4,3\n", [[0, 1 - 2j], [3 + 4j, 0]]),
        ("i,j,Re(a),Im(a)\n1,2,1,-2\n2,1,3,4\n", [[0, 1 - 2j], [3 + 4j, 0]]),
        ("0 0 4\n1 0 1\n0 1 1\n1 1 3\n", K),
        (TRIPLETS + "1 1 0.5\n", [[4.5, 1], [1, 3]]),
        (TRIPLETS + "3 3 0\n", [[4, 1, 0], [1, 3, 0], [0, 0, 0]]),
        ("1 2 1 -2\n2 1 3 4\n", [[0, 1 - 2j], [3 + 4j, 0]]),
        ("1 2 1-2i\n2 1 3+4i\n", [[0, 1 - 2j], [3 + 4j, 0]]),
        ("1 1 4.0\n1 2 1.0\n2 1 2.0\n", [[4, 1], [2, 0]]),
        ("4.5,1\n1,3\n", [[4.5, 1], [1, 3]]),
        ("7,1, 7,1, 4.0e+00\n7,2, 7,1, 1.0e+00\n7,2, 7,2, 3.0e+00\n", K),
        ("-1,6, -1,6, 4.\n-1,6, 5,1, 1.\n5,1, -1,6, 2.\n5,1, 5,1, 3.\n", [[4, 1], [2, 3]]),
        ("0 1 0 1\n0 0 4.0e+00\n0 1 1.0e+00\n1 0 1.0e+00\n1 1 3.0e+00\n", K),
        ("1 2 1 2\n1 1 4.0e+00\n2 1 1.0e+00\n", [[4, 0], [1, 0]]),
        ("0 0 0 0\n0 0 4.0e+00 , 1.0e+00\n", [[4 + 1j]]),
    ],
)
def test_lists_of_entries(read, content, expected):
    for data in content, content.encode("utf-16"), gzip.compress(content.encode()):
        assert read(data).toarray().tolist() == expected


@pytest.mark.parametrize(
    ("content", "layout", "expected"),
    [
        ("1 1 4.0\n2 1 1.0\n2 2 3.0\n", "symmetric", K),
        ("1 1 4.0\n2 1 1.0\n2 2 3.0\n", "triplets", [[4, 0], [1, 3]]),
        ("1 1 4 0\n1 2 1 2\n", "hermitian", [[4, 1 + 2j], [1 - 2j, 0]]),
        ("4 1 0\n2 5 1\n0 3 6\n", "dense", [[4, 1, 0], [2, 5, 1], [0, 3, 6]]),
        ("1 1 4\n1 2 1\n2 1 2\n", "triplets", [[4, 1], [2, 0]]),
    ],
)
def test_a_doubtful_layout_is_asked_for(read, content, layout, expected):
    with pytest.raises(ritz.InvalidInputError, match=f"'{layout}'.*layout=, or --layout"):
        read(content)
    assert read(content, layout=layout).toarray().tolist() == expected


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("0,1,2\n0,0,4.0\n0,1,1.0\n1,0,1.0\n1,1,3.0\n", "line 1.* a header or values"),
        ("0,1,2\n" + TRIPLETS.replace(" ", ","), "line 1.* a header or values"),
        ("0,1,2\n4,1,0\n2,5,1\n0,3,6\n", "line 1.* a header or values"),
        ("2 2 3\n" + TRIPLETS.replace("\n", ".0\n"), "line 1.* the sizes or an entry"),
        ("row,col,K,M\n1,2,4.0,1.0\n2,1,3.0,1.0\n", "'K' and 'M' may be two matrices"),
    ],
)
def test_what_may_not_be_an_entry_is_not_read_as_one(read, content, words):
    with pytest.raises(ritz.InvalidInputError, match=words):
        read(content)


def test_a_layout_is_not_passed_over_in_a_file_that_gives_its_own(read):
    content = "%%MatrixMarket matrix coordinate real general\n2 2 1\n2 1 1\n"
    with pytest.raises(ritz.InvalidInputError, match="layout is for a plain table"):
        read(content, layout="symmetric")


def test_the_files_of_all_hypre_ranks_are_joined(tmp_path):
    files = {
        "A.00000": "0 0 0 0\n0 0 4.0e+00\n0 1 1.0e+00\n",
        "A.00001": "1 0 1 0\n",
        "A.00002": "1 1 1 1\n1 1 3.0e+00\n1 0 1.0e+00\n",
        "b.00000": "0 0\n0 1.5e+00\n",
        "b.00001": "1 2\n1 -2.5e+00\n2 3.5e+00\n",
    }
    for name, content in files.items():
        (tmp_path / name).write_text(content)
    for name in "A", "A.00000", "A.00002":
        assert ritz.read_matrix(tmp_path / name).toarray().tolist() == K
    assert ritz.read_vectors(tmp_path / "b.00000").tolist() == B
    (tmp_path / "A.00000").write_text(files["A.00000"] + "1 1 1.0e+00\n")
    with pytest.raises(ritz.InvalidInputError, match="rank 0's file has entries outside its rows"):
        ritz.read_matrix(tmp_path / "A")
    (tmp_path / "A.00001").unlink()
    with pytest.raises(ritz.InvalidInputError, match=r"A\.00001 is missing"):
        ritz.read_matrix(tmp_path / "A")
    (tmp_path / "A.00002").unlink()
    with pytest.raises(ritz.InvalidInputError, match="rank 1's file is missing"):
        ritz.read_matrix(tmp_path / "A")


def variable(name, kind, data="", **sizes):
    keywords = {"name": name, "type": kind} | sizes
    return "".join(f"# {key}: {value}\n" for key, value in keywords.items()) + data + "\n\n"


SPARSE = variable("A", "sparse matrix", TRIPLETS, nnz=4, rows=2, columns=2)
COLUMN = variable("b", "matrix", " 1.5\n -2.5\n", rows=2, columns=1)
TITLE = variable("title", "string", "9 9 9", elements=1, length=5)
CELL = variable("c", "cell", variable("<cell-element>", "scalar", "1"), rows=1, columns=1)


@pytest.mark.parametrize(
    "content",
    [
        TITLE + CELL + SPARSE + variable("tol", "scalar", "1e-08") + COLUMN,
        variable("Problem", "scalar struct", ndims="2\n 1 1", length=3) + TITLE + SPARSE + COLUMN,
        variable("K", "matrix", " 4 1\n 1 3\n", rows=2, columns=2) + COLUMN,
        SPARSE + variable("f", "sparse matrix", "1 1 1.5\n2 1 -2.5\n", nnz=2, rows=2, columns=1),
        SPARSE + variable("b", "double_range", "# base, limit, increment\n1.5 -2.5 -4\n"),
    ],
)
def test_octave_text_with_several_variables(read, content):
    content = "# Created by Octave 8.4.0\n" + content
    assert read(content).toarray().tolist() == K
    assert read(content, ritz.read_vectors).tolist() == [1.5, -2.5]


@pytest.mark.parametrize(
    ("kind", "data", "sizes", "expected"),
    [
        ("complex matrix", " (4,1) (0,0)\n (1,-2) (3,0)\n", {}, [[4 + 1j, 0], [1 - 2j, 3]]),
        ("sparse complex matrix", "2 1 (1,-2)\n", {"nnz": 1}, [[0, 0], [1 - 2j, 0]]),
        ("sparse matrix", "", {"nnz": 0}, [[0, 0], [0, 0]]),
        ("diagonal matrix", "4\n3\n", {}, [[4, 0], [0, 3]]),
        ("matrix", " 0 1\n 2.5 3.5\n", {}, [[0, 1], [2.5, 3.5]]),
        ("int32 matrix", " 2 2\n 1\n 2\n 3\n 4\n", {"ndims": 2}, [[1, 3], [2, 4]]),
    ],
)
def test_the_types_of_octave(read, kind, data, sizes, expected):
    sizes = sizes if "ndims" in sizes else sizes | {"rows": 2, "columns": 2}
    assert read(variable("A", kind, data, **sizes)).toarray().tolist() == expected


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (SPARSE.replace("2 2 3\n", ""), "should have 4 lines"),
        (SPARSE.replace("2 2 3", "3 2 3"), r"\(3, 2\) is outside 2 x 2"),
        (SPARSE.replace("rows: 2", "rows: 500000000"), "memory="),
        ("0 1 0 1\n0 0 4.0e+00\n2 0 1.0e+00\n", "outside"),
        ("2 3 2 3\n2 2 4.0e+00\n", "one rank's part"),
        ("2 2 9\n" + TRIPLETS, "may be the sizes or an entry"),
        ("1 1.5 4\n2 2 3\n", "neither triplets"),
        (b"Octave-1-L\0", "-text or -v7"),
    ],
)
def test_a_bad_export_gets_a_clear_error(read, content, words):
    with pytest.raises(ritz.InvalidInputError, match=words):
        read(content)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("mm_symmetric_both_triangles.mtx", K),
        ("mm_fortran_3digit_exp.mtx", np.diag([4, 1e-101]).tolist()),
        ("spconvert.dat", K),
        ("abaqus_coordinate.mtx", K),
        ("hypre_A.00000", K),
        ("octave_sparse.txt", K),
    ],
)
def test_the_public_matrices(name, expected):
    assert ritz.read_matrix(data_file(f"exports/{name}")).toarray().tolist() == expected


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("re_im.csv", {}, [1 + 2j, 3 - 4j, 5]),
        ("node_value.csv", {}, B),
        ("octave_sparse_b.txt", {}, B),
        ("hypre_b.00000", {}, B),
        ("index_value.txt", {"columns": "index,value"}, B),
        ("pandas_noindex.csv", {"header": True}, B),
        ("negatives_in_brackets.csv", {}, [1234.5, -1.25, 3.75, 0.002, 2500.125]),
    ],
)
def test_the_public_right_hand_sides(name, options, expected):
    path = data_file(f"exports/{name}")
    assert ritz.read_vectors(path, **options).tolist() == expected
    for option in options:
        with pytest.raises(ritz.InvalidInputError, match=f"{option}="):
            ritz.read_vectors(path)


def test_a_square_b_is_the_right_hand_side_unless_another_variable_is_named(read):
    content = SPARSE + SPARSE.replace("name: A", "name: B") + COLUMN.replace("name: b", "name: f")
    assert read(content, ritz.read_vectors).tolist() == K
    assert read(content, ritz.read_vectors, "f").tolist() == B[:2]


def test_a_workbook_is_refused_with_the_way_to_export_it(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "loads.xlsx", "w") as workbook:
        for name in "[Content_Types].xml", "xl/workbook.xml":
            workbook.writestr(name, "<a/>")
    with pytest.raises(ritz.InvalidInputError, match="save the sheet as CSV"):
        ritz.read_vectors(path)


@pytest.mark.parametrize("orient", ["c", "r"])
def test_a_permutation_matrix_of_octave(read, orient):
    P = variable("P", "permutation matrix", "2\n3\n1\n", size=3, orient=orient)
    expected = np.eye(3)[:, [1, 2, 0]] if orient == "c" else np.eye(3)[[1, 2, 0]]
    dense = variable("K", "matrix", " 4 1\n 1 3\n", rows=2, columns=2)
    A = read(P.replace("name: P", "name: A") + dense)
    assert (type(A).__name__, A.toarray().tolist()) == ("csr_array", expected.tolist())
    assert read(P + SPARSE.replace("name: A", "name: K")).toarray().tolist() == K
    with pytest.raises(ritz.InvalidInputError, match="P 3x3, K 2x2: name the variable"):
        read(P + dense)
    with pytest.raises(ritz.InvalidInputError, match="not a permutation"):
        read(P.replace("\n1\n", "\n2\n"))
