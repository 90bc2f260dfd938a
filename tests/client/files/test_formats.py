"""MATLAB, PETSc, Harwell-Boeing, and archives."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import ritz
from samples import HARWELL_BOEING as HB
from samples import matlab_73, petsc, saved
from support import data_file

A, b = sp.csr_array([[4, 0, -2.5], [0, 5, 0], [150, 0, 6]]), np.array([1.0, 2, 3])


def zipped(**files):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return file.getvalue()


def tarred(**files):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w") as archive:
        for name, content in files.items():
            (member := tarfile.TarInfo(name)).size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return file.getvalue()


def systems(A, b):
    problem = {"A": A, "b": b[:, None], "x": np.ones((3, 1)), "id": np.ones((1, 1))}
    market = {
        "m/m.mtx": saved(scipy.io.mmwrite, A),
        "m/m_b.mtx": saved(scipy.io.mmwrite, b[:, None]),
    }
    scalar = ">c16" if A.dtype.kind == "c" else ">f8"
    return [
        saved(scipy.io.savemat, {"Problem": problem | {"name": "m", "aux": {"A": 2 * A}}}),
        saved(scipy.io.savemat, {"K": A, "rhs": b, "tol": 1e-3}, do_compression=True),
        matlab_73(Problem=problem),
        matlab_73(K=A.toarray(), b=b[:, None]),
        saved(scipy.io.savemat, {"A": A, "b": b}, format="4"),
        saved(scipy.io.savemat, {"K": A.toarray(), "f": b[:, None]}, format="4"),
        saved(np.savez, A=A.toarray(), b=b),
        petsc(A, b, 2 * b, scalar=scalar),
        petsc(A.toarray(), b, index=">i8", scalar=scalar),
        tarred(**market),
        zipped(**market),
    ]


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize("factor", [1, 1 - 2j])
def test_a_file_gives_its_matrix_and_its_right_hand_side(read, pack, factor):
    contents = systems(factor * A, factor * b)
    if factor == 1:
        contents += [HB.encode(), petsc(A, b, scalar=">f4")]
    for content in contents:
        assert_array_equal(read(pack(content)).toarray(), factor * A.toarray())
        assert_array_equal(read(pack(content), ritz.read_vectors), factor * b)


@pytest.mark.parametrize("save", [lambda v: saved(scipy.io.savemat, v), lambda v: matlab_73(**v)])
def test_of_several_matrices_one_must_be_named(read, save):
    content = save({"K": A, "M": 2 * A, "f": np.ones((3, 2))})
    with pytest.raises(ritz.InvalidInputError, match=r"K 3x3, M 3x3, f 3x2: name the variable"):
        read(content)
    assert_array_equal(read(content, ritz.read_matrix, "M").toarray(), 2 * A.toarray())
    assert read(content, ritz.read_vectors).shape == (3, 2)


def test_petsc_vectors_alone_are_columns(read):
    assert_array_equal(read(petsc(b, 2 * b), ritz.read_vectors), np.outer(b, [1, 2]))


@pytest.mark.parametrize(
    "content",
    [
        HB.encode("utf-16"),
        HB.replace("small", "pequeña").encode("cp1252"),
        HB.replace("small", "pequeña").encode("utf-8-sig"),
        HB.replace("\n", "\r\n"),
        HB.replace("\n", "  \n\n"),
        HB.lower(),
        HB.strip(),
        HB.replace("E+", "D+").replace("3E14", "1P,3D14"),
        HB.replace("E+", "E "),
        HB.replace("E+0", "+00"),
        HB.replace("  0.", " 0."),
        HB.replace("(3E14.6) ", "(3E13.6) ", 1)
        .replace("  0.4", " 0.4")
        .replace("  0.15", " 0.15")
        .replace("  0.5", " 0.5")
        .replace(" -0.25", "-0.25")
        .replace("  0.6", "+0.6"),
        HB.replace("(5I3)", "(5I1)").replace("  1  3  2  1  3", "13213"),
        HB.replace("(3E14.6) ", "(1P3F14.2)", 1).replace("0.400000E+01", "       40.00"),
        HB.partition("\n")[2],
    ],
)
def test_harwell_boeing_as_people_save_it(read, content):
    assert_array_equal(read(content).toarray(), A.toarray())
    assert_array_equal(read(content, ritz.read_vectors), b)


@pytest.mark.parametrize(
    ("kind", "values", "expected"),
    [
        ("rsa", "1. 2.", [[1, 2], [2, 0]]),
        ("rza", "0. 2.", [[0, -2], [2, 0]]),
        ("cha", "1. 0. 2. 3.", [[1, 2 - 3j], [2 + 3j, 0]]),
        ("csa", "1. 0. 2. 3.", [[1, 2 + 3j], [2 + 3j, 0]]),
        ("psa", "", [[1, 1], [1, 0]]),
        ("iua", "1 2", [[1, 0], [2, 0]]),
    ],
)
def test_the_types_of_rutherford_boeing(read, kind, values, expected):
    form = {"p": "", "i": "(4I2)"}.get(kind[0], "(4F3.0)")
    content = f"title\n3 1 1 1\n{kind} 2 2 2 0\n(3I2) (2I2) {form}\n 1 3 3\n 1 2\n{values}\n"
    assert read(content).toarray().tolist() == expected


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (HB[:-45], "truncated"),
        (HB[:-3], "truncated in line 10"),
        (HB.replace("5             0\n(", "99999999999   0\n("), "truncated"),
        (
            HB.replace("RUA                        3", "RUA 99999999999999"),
            "impossibly large",
        ),
        (HB.replace("RUA", "RUE"), "unassembled"),
        (HB.replace("RUA", "RSA"), "both sides"),
        (saved(scipy.io.savemat, {"A": A}, format="4")[:-9], "cannot read"),
        (HB.replace("(5I3)", "(5A3)"), "line 4"),
        (HB.replace("  1  3  2", "  1  7  2"), "line 7 has the row index 7"),
        (HB.replace("  1  3  4", "  1  5  4"), "do not rise"),
        (HB.replace("0.600000", "0,600000"), "line 9"),
        (HB.replace("0.600000E+01", "           6"), "line 9 .* needs a point"),
        (petsc(A, b)[:-8], "truncated"),
        (petsc(A)[:4] + b"\x7f\xff\xff\xff" * 3, "truncated"),
        (petsc(A).replace(b"\0\0\0\2\0\0\0\1\0\0\0\0", b"\0\0\0\2\0\0\0\7\0\0\0\0"), "indices"),
        (saved(scipy.io.savemat, {"A": A})[:-9], "truncated"),
        (saved(scipy.io.savemat, {"A": sp.csc_array(([1.0], [9999], [0, 1]), (1, 1))}), "indices"),
        (saved(scipy.io.savemat, {"text": "abc"}), "no array of numbers"),
        (matlab_73(A=A)[:-99], "truncated"),
        (saved(np.save, b).replace(b"(3,), }     ", b"(99999999,)}"), "truncated"),
        (zipped(**{"one.mtx": b"1", "two.mtx": b"2"}), "one.mtx, two.mtx: unpack it"),
        (b"\x28\xb5\x2f\xfd....", "unzstd"),
    ],
)
def test_a_bad_file_gets_a_clear_error(read, content, words):
    with pytest.raises(ritz.InvalidInputError, match=words):
        read(content)


@pytest.mark.parametrize(("at", "byte"), [(145, 8), (176, 0), (176, 14), (177, 48), (208, 57)])
def test_a_matlab_file_that_would_crash_scipy_is_refused(read, at, byte):
    content = bytearray(saved(scipy.io.savemat, {"A": A, "b": b}))
    content[at] = byte
    with pytest.raises(ritz.InvalidInputError, match="damaged: a variable lacks a part"):
        read(bytes(content))


def test_a_file_with_no_right_hand_side_says_so(read):
    with pytest.raises(ritz.InvalidInputError, match="no right-hand side"):
        read(petsc(A), ritz.read_vectors)


@pytest.mark.parametrize(
    ("name", "twin"),
    [
        ("hb/sherman1.rua", "matrices/sherman1.mtx.gz"),
        ("mat/sherman1.mat", "matrices/sherman1.mtx.gz"),
        ("mat/sherman5.mat", "matrices/sherman5.mtx.gz"),
        ("hb/cavity.rua", "matrices/e05r0000.mtx.gz"),
        ("petsc/utm300_complex.petsc", "hb/utm300.rua"),
        ("mat/periodic_L4_b3.55_k0.137n0_1.mat", "sequences/qcd_L4_b3.55_k0.137_1.mtx.gz"),
        ("petsc/ns-real-int32-float32.petsc", "petsc/ns-real-int64-float64.petsc"),
        ("petsc/ns-real-int32-float64.petsc", "petsc/ns-real-int64-float64.petsc"),
        ("petsc/nh-complex-int32-float64.petsc", "petsc/nh-complex-int64-float64.petsc"),
    ],
)
def test_public_files_that_hold_the_same_matrix(name, twin):
    ours, theirs = (ritz.read_matrix(data_file(path)) for path in (name, twin))
    assert abs(ours - theirs).max() <= 1e-12 * abs(theirs).max()


@pytest.mark.parametrize("name", ["hb/sherman1.rua", "mat/sherman1.mat", "mat/sherman5.mat"])
def test_public_right_hand_sides_inside_their_files(name):
    path = data_file(name)
    assert_allclose(
        ritz.read_vectors(path),
        ritz.read_vectors(data_file(f"rhs/{path.stem}_b.mtx.gz")),
        rtol=1e-12,
    )


@pytest.mark.parametrize(
    ("name", "n", "nnz", "symmetric"),
    [
        ("hb/arc130.rua", 130, 1282, False),
        ("hb/cg20.cua", 400, 1920, True),
        ("hb/lund_a.rsa", 147, 2449, True),
        ("hb/mahindas.rua", 1258, 7682, False),
        ("hb/mhd1280a.rb", 1280, 47906, False),
        ("petsc/bfw62a.petsc", 62, 450, False),
        ("petsc/rdb200.petsc", 200, 1120, True),
        ("petsc/tiny_system.petsc", 4, 10, True),
    ],
)
def test_the_other_public_files(name, n, nnz, symmetric):
    matrix = ritz.read_matrix(data_file(name))
    assert (matrix.shape, matrix.nnz, abs(matrix - matrix.T).max() == 0) == ((n, n), nnz, symmetric)
    if "mahindas" in name:
        assert np.count_nonzero(ritz.read_vectors(data_file(name)), axis=0).sum() == 162


def test_a_rectangular_harwell_boeing_matrix_whose_last_field_is_short(read):
    header = "title\n4 1 1 2\nRRA 3 2 3 0\n(3I2) (3I2) (1P,2D16.9)\n"
    body = " 1 3 4\n 1 3 2\n 4.000000000D+00-2.5000000D+00  \n 5.000000000D+00\n"
    assert read(header + body).toarray().tolist() == [[4, 0], [0, 5], [-2.5, 0]]


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ("rhsrd CASE r 2 2 4\n(4F4.1)\n 1.0 2.0 3.0 4.0\n", [[1, 3], [2, 4]]),
        ("rhsrd CASE c 2 1 2\n(4F4.1)\n 1.0 2.0 3.0 4.0\n", [1 + 2j, 3 + 4j]),
        ("rhsrs CASE r 2 2 2\n(3I2) (2I2) (2F4.1)\n 1 2 3\n 2 1\n 1.0 2.0\n", [[0, 2], [1, 0]]),
    ],
)
def test_rutherford_boeing_files_of_right_hand_sides(read, body, expected):
    assert read("title\n" + body, ritz.read_vectors).tolist() == expected


def test_the_public_rectangular_matrix_and_dense_right_hand_sides():
    well = ritz.read_matrix(data_file("hb/well1850.rra"))
    assert (well.shape, well.nnz) == ((1850, 712), 8758)
    assert_allclose(well.power(2).sum(axis=0), 1, rtol=1e-8)  # its columns are normalised
    assert ritz.read_vectors(data_file("hb/well1850.rra"))[-1] == -29.17049148
    columns = ritz.read_vectors(data_file("hb/denserhs.rb")).T
    assert columns.tolist() == [[0, 0, 3, 4, 0], [0, 0, 0, 0, 1]]
