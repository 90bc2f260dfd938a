import numpy as np
import pytest
import scipy.sparse as sp

from support import residual

GIB = 1 << 30


@pytest.mark.slow
def test_a_matrix_and_a_block_of_over_a_gibibyte_each_go_through(start_server):
    n, width, columns = 1_000_000, 90, 135
    offsets = np.arange(width, dtype=np.int32)
    indices = np.minimum(np.arange(n, dtype=np.int32), n - width)[:, None] + offsets
    values = np.full(indices.shape, 1e-8)
    values[indices == np.arange(n)[:, None]] = 2
    A = sp.csr_array((values.ravel(), indices.ravel(), np.arange(n + 1, dtype=np.int32) * width))
    B = np.random.default_rng(0).random((n, columns))
    assert min(A.data.nbytes + A.indices.nbytes, B.nbytes) > GIB

    server = start_server()
    with server.connect() as client:
        result = client.solve(A, B, method="gmres", rtol=1e-6)
        (info,) = client.matrices()
    assert result.converged
    assert residual(A, result.x, B) <= 1e-6

    server.stop()
    server.start()
    with server.connect() as client:
        again = client.matrix(info.fingerprint).solve(B[:, 0])
    assert residual(A, again.x, B[:, 0]) <= 1e-8
