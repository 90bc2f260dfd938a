"""Assemble systems and write them: `python -m benchmarks.applications.build FOLDER NAME ...`.

A name such as `seismic@1.5` scales the number of cells along each axis.
"""

from __future__ import annotations

import sys
import warnings
from pathlib import Path

from . import catalogue, packaged, unstructured

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for wanted in sys.argv[2:]:
        name, _, size = wanted.partition("@")
        module = packaged if name in catalogue.PACKAGED else unstructured
        catalogue.write(Path(sys.argv[1], wanted), getattr(module, name)(float(size or 1)))
