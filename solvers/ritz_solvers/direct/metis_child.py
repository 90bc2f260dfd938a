"""The program that runs METIS for `dissection`. It loads no NumPy, so that it starts quickly.

It reads 64-bit integers: the counts of vertices and of edges, the graph in CSR form, and the
weights. It writes the vertices in the order of their elimination.
"""

import sys
from array import array


def main() -> None:
    import pymetis

    numbers = memoryview(sys.stdin.buffer.read()).cast("q")
    n, edges, rest = numbers[0], numbers[1], numbers[2:]
    graph = pymetis.CSRAdjacency(rest[: n + 1], rest[n + 1 : n + 1 + edges])
    options = pymetis.Options(compress=0, niter=1)  # more refinement passes gain nothing
    order = pymetis.nested_dissection(graph, vweights=rest[n + 1 + edges :], options=options)[0]
    sys.stdout.buffer.write(array("q", order))  # type: ignore[call-overload]


if __name__ == "__main__":
    main()
