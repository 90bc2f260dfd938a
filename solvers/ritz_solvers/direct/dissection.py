"""Nested dissection by METIS (Karypis and Kumar, 1998), in a child process.

METIS cannot be interrupted, keeps its random state in a global, and while it runs it takes SIGTERM
for an error of its own. A child can be paused and killed, and leaves the server's signals alone.
"""

import itertools
import os
import signal
import subprocess
import sys
import threading
from typing import Any

import numpy as np
import scipy.sparse as sp

from ritz_solvers.base.arrays import Array
from ritz_solvers.base.stepwise import Stepwise
from ritz_solvers.direct import metis_child
from ritz_solvers.direct.graph import Graph

_STEP_SECONDS = 0.1


def nested_dissection_order(graph: Graph, nodes: Array) -> Stepwise[Array | None]:
    """The nodes in the order of their elimination, or None if the child fails.

    METIS gets them in the order `nodes`. It is twice as fast if that keeps neighbours together.
    """
    edges = np.ones(len(graph.indices), bool)
    G = sp.csr_array((edges, graph.indices, graph.indptr), (graph.nodes,) * 2)[nodes][:, nodes]
    sizes = [graph.nodes, G.nnz]
    request = np.concatenate([sizes, G.indptr, G.indices, graph.weights[nodes]], dtype=np.int64)
    del G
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
    reply: list[bytes] = []
    data: Any = request.view(np.uint8).data
    talk = threading.Thread(target=lambda: reply.append(child.communicate(data)[0]), daemon=True)
    talk.start()
    try:
        for steps in itertools.count(1):
            talk.join(_STEP_SECONDS)
            if not talk.is_alive():
                break
            child.send_signal(signal.SIGSTOP)  # it runs only while its caller holds a core
            yield steps / (steps + 1 + 2e-5 * graph.nodes)
            child.send_signal(signal.SIGCONT)
    finally:
        child.kill()
    if not reply or len(reply[0]) != 8 * graph.nodes:
        return None
    return np.take(nodes, np.frombuffer(reply[0], np.int64))
