"""Write solutions, in the format that the file's suffix names."""

from pathlib import Path
from typing import cast

import numpy as np
import scipy.io

from ritz_proto.arrays import Array

SUFFIXES = (".npy", ".mtx", ".mat", ".csv")


def write_solution(path: Path, x: Array) -> None:
    """Write x in full precision, atomically. Only .npy and .mat can hold three axes."""
    draft, suffix = path.with_name(f".{path.name}.part"), path.suffix.lower()
    columns = x[:, None] if x.ndim == 1 else x
    try:
        with draft.open("wb") as file:
            if suffix == ".npy":
                np.save(file, x)
            elif suffix == ".mat":
                scipy.io.savemat(cast(str, file), {"x": columns})
            elif suffix == ".mtx":
                scipy.io.mmwrite(file, columns, symmetry="general")
            else:
                field = "%.16e%+.16ej" if x.dtype.kind == "c" else "%.16e"
                np.savetxt(file, columns, ",".join([field] * columns.shape[1]))
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
