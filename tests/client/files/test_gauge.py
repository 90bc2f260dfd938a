import gzip
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ritz
from ritz import gallery
from samples import LINKS, ildg, milc, nersc
from support import data_file

FILES = [
    nersc(),
    nersc("<f4", 2),
    nersc(">f4", 2),
    nersc("<f8"),
    milc("<"),
    milc(">"),
    ildg(),
    ildg(">f4"),
]
each_file = pytest.mark.parametrize("content", FILES, ids=range(len(FILES)))


@each_file
def test_the_links_come_back(read, content):
    assert_allclose(read(gzip.compress(content), ritz.read_gauge), LINKS, atol=3e-7)


@each_file
def test_one_wrong_bit_or_a_missing_end_is_noticed(read, content):
    damaged = bytearray(content)
    damaged[len(content) // 2] ^= 1
    for bad, words in [
        (bytes(damaged), "checksum"),
        (content[:-300], "truncated"),
        (content[:50], "truncated"),
    ]:
        with pytest.raises(ritz.InvalidInputError, match=words):
            read(bad, ritz.read_gauge)


def test_the_plaquette_gives_a_wrong_shape_away(read):
    swapped = nersc().replace(b"_1 = 2", b"_1 = 4").replace(b"_2 = 4", b"_2 = 2")
    with pytest.raises(ritz.InvalidInputError, match="its plaquette is"):
        read(swapped, ritz.read_gauge)
    with pytest.raises(ritz.InvalidInputError, match="truncated"):
        read(nersc().replace(b"_1 = 2", b"_1 = 99999999999"), ritz.read_gauge)


def test_a_file_that_does_not_give_its_shape_must_be_told(read):
    with pytest.raises(ritz.InvalidInputError, match=r"96 sites.*give the shape"):
        read(ildg(bare=True), ritz.read_gauge)
    assert_allclose(read(ildg(bare=True), ritz.read_gauge, (2, 4, 2, 6)), LINKS)
    with pytest.raises(ritz.InvalidInputError, match="not unitary"):
        read(ildg(bare=True)[:-8] + bytes(8), ritz.read_gauge, (2, 4, 2, 6))
    with pytest.raises(
        ritz.InvalidInputError, match=re.escape("is (2, 4, 2, 6), not (2, 2, 4, 6)")
    ):
        read(milc(), ritz.read_gauge, (2, 2, 4, 6))


def test_the_wrong_reader_names_the_right_one(read):
    with pytest.raises(ritz.InvalidInputError, match="read_gauge"):
        read(milc())


@pytest.mark.parametrize(
    ("name", "shape", "plaquette"),
    [
        ("glu_4x4x4x8.nersc", (4, 4, 4, 8), 0.59854556),
        ("latticeqcdjl_4x4x4x4_b5.7_quenched.ildg", (4, 4, 4, 4), 0.57147817),
        ("milc_4x4x4x4.ildg", (4, 4, 4, 4), 0.59485016),
        ("milc_8x8x8x8_b6.0.milc", (8, 8, 8, 8), 0.59356024),
        ("pyquda_weak_field.lime", (4, 4, 4, 8), 0.99480413),
    ],
)
def test_the_public_fields(name, shape, plaquette):
    links = ritz.read_gauge(data_file(f"gauge/{name}"), shape if "jl" in name else None)
    assert (links.shape, links.dtype) == ((4, *shape, 3, 3), np.complex128)
    assert gallery.plaquette(links) == pytest.approx(plaquette, abs=1e-8)
