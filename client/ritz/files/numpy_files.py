"""NumPy's .npy and .npz files, and SciPy's sparse matrices in the latter."""

from typing import Any, BinaryIO

import numpy as np
import scipy.sparse as sp


def read_npy(file: BinaryIO) -> Any:
    return np.load(file, allow_pickle=False)


def read_npz(file: BinaryIO) -> Any:
    with np.load(file, allow_pickle=False) as archive:
        if len(archive.files) == 1:
            return np.asarray(archive[archive.files[0]])
        if "format" not in archive.files:
            names = ", ".join(archive.files) or "nothing"
            raise ValueError(f"it must hold one array or a SciPy sparse matrix, but holds {names}")
    file.seek(0)
    matrix: Any = sp.load_npz(file)
    if hasattr(matrix, "check_format"):  # SciPy's conversions trust the indices
        matrix.check_format(full_check=True)
    return matrix
