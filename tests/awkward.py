"""Seeded matrices of the kinds that trouble a factorisation. Each takes a rough order."""

import numpy as np
import scipy.sparse as sp


def difference(m):
    """From m + 1 points to the m gaps between them."""
    return sp.diags_array([-np.ones(m), np.ones(m)], offsets=[0, 1], shape=(m, m + 1))


def along(axis, D, sizes):
    """D on one axis of a grid."""
    product = sp.eye_array(1)
    for i, size in enumerate(sizes):
        product = sp.kron(product, D if i == axis else sp.eye_array(size))
    return sp.csr_array(product)


def laplacian(m, d=2):
    T = difference(m) @ difference(m).T
    A = sp.csr_array(sum(along(axis, T, [m] * d) for axis in range(d)))
    A.eliminate_zeros()
    return A


def side(n, d=2):
    return max(2, round(n ** (1 / d)))


def scattered(n, rng, each=3, columns=None):
    places = rng.integers(n, size=each * n), rng.integers(columns or n, size=each * n)
    return sp.csr_array((rng.standard_normal(each * n), places), (n, columns or n))


def dominant(A):
    return A + sp.diags_array(abs(A).sum(axis=1) + 1)


def phases(A, rng):
    A = sp.csr_array(A)
    return sp.csr_array((A.data * np.exp(6j * rng.random(A.nnz)), A.indices, A.indptr), A.shape)


def definite(n, rng):
    return laplacian(side(n)) + sp.diags_array(rng.random(side(n) ** 2))


def negative_definite(n, rng):
    return -definite(n, rng)


def indefinite(n, rng):
    A = definite(n, rng)
    return A - 1.7 * sp.eye_array(A.shape[0])


def complex_symmetric(n, rng):
    A = definite(n, rng)
    return A - (1.7 + 0.2j) * sp.eye_array(A.shape[0])


def hermitian(n, rng):
    S = phases(scattered(n, rng), rng)
    return dominant(S + S.conj().T)


def hermitian_indefinite(n, rng):
    S = phases(scattered(n, rng), rng)
    S = S + S.conj().T
    return S + sp.diags_array((abs(S).sum(axis=1) + 1) * (-1) ** np.arange(n))


def row_scaled(n, rng):
    A = definite(n, rng)
    return sp.diags_array(10 ** rng.uniform(-2, 2, A.shape[0])) @ A


def stretched(n, rng):
    """As in a perfectly matched layer."""
    A = complex_symmetric(n, rng)
    return sp.diags_array(1 + 3j * rng.random(A.shape[0])) @ A


def general(n, rng):
    return dominant(scattered(n, rng))


def general_complex(n, rng):
    return dominant(phases(scattered(n, rng), rng))


def convection(n, rng):
    m = side(n)
    upwind = sp.diags_array([np.ones(m), -np.ones(m - 1)], offsets=[0, -1])
    return laplacian(m) + sp.diags_array(rng.uniform(1, 3, m * m)) @ along(0, upwind, [m, m])


def unit_rows(n, rng):
    """Dirichlet conditions whose columns are left in the other rows."""
    A = definite(n, rng)
    fixed = np.arange(A.shape[0]) % 7 == 0
    return sp.diags_array(1.0 * ~fixed) @ A + sp.diags_array(1.0 * fixed)


def saddle(n, rng):
    K = definite(n, rng)
    p = max(1, K.shape[0] // 4)
    B = scattered(p, rng, 2, K.shape[0]) + 4 * sp.eye_array(p, K.shape[0])
    return sp.block_array([[K, B.T], [B, None]])


def darcy(n, rng):
    """Mixed. With the fluxes round it held, each subdomain leaves a pressure undetermined."""
    m = side(n / 3)
    B = sp.hstack([along(axis, difference(m), [m, m]) for axis in range(2)])
    mass = sp.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(m + 1, m + 1))
    M = sp.block_diag([along(axis, mass, [m, m]) for axis in range(2)])
    return sp.block_array([[M + sp.diags_array(rng.random(M.shape[0])), B.T], [B, None]])


def enclosed_stokes(n, _):
    """On a staggered grid. A constant pressure, in the last m^2 unknowns, is its null space."""
    m = side(n / 3)
    D = difference(m - 1)
    B = sp.hstack([along(axis, D.T, [m, m]) for axis in range(2)])
    K = sp.block_diag([sp.kronsum(laplacian(m, 1), D @ D.T), sp.kronsum(D @ D.T, laplacian(m, 1))])
    return sp.block_array([[K, B.T], [B, None]])


def zero_diagonal(n, rng):
    G = general(max(1, n // 2), rng)
    return sp.block_array([[None, G], [G.T, None]])


def curl_curl(n, rng, conductivity=1e-8j):
    """On the edges of a cube of cells. All but the last layers, of ground, are air."""
    m = side(n / 3, 3)
    edges = [[m + (i != axis) for i in range(3)] for axis in range(3)]
    blocks = [[None] * 3 for _ in range(3)]
    for face in range(3):
        j, k = (face + 1) % 3, (face + 2) % 3
        blocks[face][k] = along(j, difference(m), edges[k])
        blocks[face][j] = -along(k, difference(m), edges[j])
    C = sp.block_array(blocks)
    ground = np.tile(np.linspace(0, 1, C.shape[1] // 3) > 0.6, 3)
    mass = conductivity * np.where(ground, 1e6, 1) * rng.uniform(1, 2, len(ground))
    return C.T @ C + sp.diags_array(mass)


def circuit(n, rng):
    """Modified nodal analysis, with voltage sources and controlled currents."""
    G = abs(scattered(n, rng, 2))
    G = dominant(-G - G.T) + 0.3 * scattered(n, rng, 1)
    sources = sp.eye_array(n, format="csr")[rng.permutation(n)[: max(1, n // 8)]]
    return sp.block_array([[G, sources.T], [sources, None]])


def permuted(n, rng):
    return sp.csr_array(general(n, rng))[rng.permutation(n)]


def lower(n, rng):
    return dominant(sp.tril(scattered(n, rng)))


def upper(n, rng):
    return lower(n, rng).T


def diagonal(n, rng):
    return sp.diags_array(rng.uniform(1, 2, n) * (-1) ** np.arange(n))


def disconnected(n, rng):
    return sp.block_diag([kind(n // 4 + 1, rng) for kind in (definite, general, diagonal, lower)])


def dense_rows(n, rng):
    A = definite(n, rng)
    rows, columns = (rng.standard_normal((2, A.shape[0])) / n for _ in range(2))
    return sp.block_array([[A, columns.T], [rows, 3 * np.eye(2)]])


def canonical(A):
    A = sp.csr_array(A, dtype=np.result_type(A.dtype, float))
    A.sum_duplicates()
    A.eliminate_zeros()
    return A


def vectors(shape, dtype, rng):
    V = rng.standard_normal(shape)
    return V + 1j * rng.standard_normal(shape) if np.dtype(dtype).kind == "c" else V
