import numpy as np
import pytest
from numpy.testing import assert_array_equal

import ritz
from ritz.files.writing import SUFFIXES, write_solution

CSV = "1.5,-2\n300,0.25\n0,4\n"
VALUES = [[1.5, -2], [300, 0.25], [0, 4]]


@pytest.mark.parametrize(
    "content",
    [
        CSV,
        CSV.encode("utf-8-sig"),
        CSV.encode("utf-16"),
        CSV.replace("\n", "\r\n\r\n"),
        CSV.replace(",", "  "),
        CSV.replace(",", "\t"),
        CSV.replace(",", ", "),
        CSV.replace(",", ",\t"),
        CSV.replace("\n", ",,\n") + ",,,\n",
        CSV.replace("300", "3.0D+02").replace("-", "\N{MINUS SIGN}"),
        ("# débit\n% more\n" + CSV.replace("-2\n", "-2  # first\n")).encode("cp1252"),
        "Loads for run 3\n\nfirst,second\n" + CSV,
        "sep=;\n" + CSV.replace(",", ";").replace(".", ","),
        CSV.replace(",", "\t").replace(".", ","),
        CSV.replace(",", " ").replace(".", ","),
        '"1,5","-2"\n"300","0,25"\n"0","4"\n',
        ",0,1\n0,1.5,-2\n1,300,0.25\n2,0,4\n",
        '"","a","b"\n"1",1.5,-2\n"2",300,0.25\n"3",0,4\n',
    ],
)
def test_tables_as_people_save_them(read, content):
    assert read(content, ritz.read_vectors).tolist() == VALUES


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("1\n2\n3", [1, 2, 3]),
        ("1 2 3", [1, 2, 3]),
        ('"x"\n"1" 0.5\n"2" 0.7\n', [0.5, 0.7]),
        (",0\n0,5\n1,7\n", [5, 7]),
        ("\ta\n0\t5\n1\t7\n", [5, 7]),
        ("1.0 +12.0i\n3.0 - 4.0i\n", [1 + 12j, 3 - 4j]),
        ("1.0 -2+1j\n3.0 -4+1j\n", [[1, -2 + 1j], [3, -4 + 1j]]),
        ("1,2,3", [1, 2, 3]),
        ("1,5\n2\n", [1.5, 2]),
        ("1,5\n2,05\n", [1.5, 2.05]),
        ("1,5;\n2,5;\n", [1.5, 2.5]),
        ("a,b\n1,5\n2,5\n", [[1, 5], [2, 5]]),
        ("1,5\n2,-5\n", [[1, 5], [2, -5]]),
        (
            "1+2j\n (3.0e+00-4.0e+00j)\n5i\n6 - 7i\n(8.0,-9.0)\n",
            [1 + 2j, 3 - 4j, 5j, 6 - 7j, 8 - 9j],
        ),
    ],
)
def test_one_column_and_complex_numbers(read, content, expected):
    assert read(content, ritz.read_vectors).tolist() == expected


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("b\n1,5\n2,5\n", "line 2.* two integers or one number with a decimal comma"),
        ('"1,234"\n"5"\n', "line 1 .* thousands"),
        ("1.234,5;2\n", "line 1 .* thousands"),
        ("1.0,2.0\n3.0\n", "line 2 has 1 of 2 columns"),
        ("1.0,2.0\n,3.0\n", "line 2 has 1 of 2 columns"),
        ("1.0\n2.o\n", "line 2 has '2.o'"),
        ("1.o\n2.0\n", "line 1 has '1.o'"),
        ("1\n2\ntotal\n", "line 3"),
        ("1_000\n", "line 1"),
        ("a,b\nn/a,2.5\n3.0,4.0\n", "line 2.* a number missing"),
        ("about 1,2.5\n3.0,4.0\n", "line 1.* a number missing"),
        ("#DIV/0!\n3.0\n4.0\n", "line 1.* a number missing"),
        ("1.0\n#N/A\n4.0\n", "line 2 has '#N/A'"),
        ("only words\n", "no line begins with a number"),
        ("%%Matrix Market matrix array real general\n2 1\n1\n2\n", "%%MatrixMarket"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named_with_its_line(read, content, words):
    with pytest.raises(ritz.InvalidInputError, match=words):
        read(content, ritz.read_vectors)


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("shape", [(4,), (4, 2), (4, 4)])
@pytest.mark.parametrize("factor", [np.pi, 1e-300 - 1j / 3])
def test_a_solution_reads_back_with_every_digit(tmp_path, suffix, shape, factor):
    x, path = factor * np.random.default_rng(0).standard_normal(shape), tmp_path / f"x{suffix}"
    write_solution(path, x)
    assert_array_equal(ritz.read_vectors(path), x)
    assert list(tmp_path.iterdir()) == [path]
