"""Nested dissection by METIS (Karypis and Kumar, 1998), in a child process.

METIS cannot be interrupted, keeps its random state in a global, and while it runs it takes SIGTERM
for an error of its own. A child can be paused and killed, and leaves the server's signals alone.
"""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np

from ritz_solvers.arrays import Array
from ritz_solvers.direct import metis_child
from ritz_solvers.direct.graph import Graph
from ritz_solvers.stepwise import Stepwise

_STEP_SECONDS = 0.1


def nested_dissection_order(graph: Graph) -> Stepwise[Array | None]:
    """The nodes in the order of their elimination, or None if the child fails."""
    sizes = [graph.nodes, len(graph.indices)]
    request = np.concatenate([sizes, graph.indptr, graph.indices, graph.weights], dtype=np.int64)
    try:
        # In a group of its own, a paused child is ended by the system if this process is killed.
        child = subprocess.Popen(
            [sys.executable, "-S", "-P", metis_child.__file__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
            process_group=0,
        )
    except OSError:
        return None
    with ThreadPoolExecutor(1, "ritz-metis") as pool:
        reply = pool.submit(child.communicate, request.view(np.uint8).data)  # type: ignore[arg-type]
        try:
            steps, expected = 0, 1 + 5e-6 * graph.nodes / _STEP_SECONDS
            while not wait([reply], _STEP_SECONDS).done:
                steps += 1
                child.send_signal(signal.SIGSTOP)  # it runs only while its caller holds a core
                yield steps / (steps + expected / 2)
                child.send_signal(signal.SIGCONT)
        finally:
            child.kill()
    output = reply.result()[0]
    return np.frombuffer(output, np.int64).astype(np.int32) if len(output) == 8 * sizes[0] else None
