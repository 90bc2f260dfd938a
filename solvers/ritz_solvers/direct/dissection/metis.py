"""Runs METIS (Karypis and Kumar, 1998) in child processes.

METIS cannot be interrupted, keeps its random state in a global, and while it runs it takes SIGTERM
for an error of its own. A child can be paused and killed, and leaves the server's signals alone.
"""

import os
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from importlib.util import find_spec

import numpy as np

from ritz_solvers.base.arrays import Array
from ritz_solvers.base.stepwise import Stepwise
from ritz_solvers.direct.dissection import metis_child
from ritz_solvers.direct.graph import Graph

Child = subprocess.Popen[bytes]


class Metis:
    """A pool of METIS processes, which grows to the most requests that there have been at once."""

    def __init__(self) -> None:
        self._children: list[Child] = []
        self._idle: list[Child] = []
        self._is_installed = find_spec("pymetis") is not None  # not every platform has a wheel

    def bisect(
        self, graph: Graph, edge_weights: Array, seconds_left: Callable[[], float]
    ) -> Stepwise[Array | None]:
        """Each node's half, 0 or 1. When time is up, the child is paused for as long as this is.

        It is None if the graph has no edges, if pymetis is not installed, or if the child fails.
        """
        if not (len(edge_weights) and self._is_installed and (child := self._take())):
            return None
        sizes = np.array([graph.nodes, len(edge_weights)])
        reply: list[bytes] = []
        request = sizes, graph.indptr, graph.indices, graph.weights, edge_weights
        arguments = child, np.concatenate(request, dtype=np.int64), graph.nodes, reply
        talk = threading.Thread(target=_exchange, args=arguments, daemon=True)
        talk.start()
        del arguments  # so that the request is freed with the thread's reference
        while True:
            talk.join(seconds_left())
            if not talk.is_alive():
                break
            child.send_signal(signal.SIGSTOP)  # it runs only while its caller holds a core
            yield 0.0
            child.send_signal(signal.SIGCONT)
        if not reply or len(reply[0]) != graph.nodes:
            return None
        self._idle.append(child)
        return np.frombuffer(reply[0], np.int8).copy()

    def close(self) -> None:
        for child in self._children:
            with suppress(OSError), child:  # which closes its pipes, and waits for it
                child.kill()

    def _take(self) -> Child | None:
        with suppress(IndexError):
            return self._idle.pop()
        try:
            # In a group of its own, a paused child is ended by the system if its parent is killed.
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
        self._children.append(child)
        return child


def _exchange(child: Child, request: Array, size: int, reply: list[bytes]) -> None:
    """Send a request, and add its answer of `size` bytes to `reply`, unless the child has ended."""
    assert child.stdin
    assert child.stdout
    with suppress(OSError, ValueError):
        child.stdin.write(request.data)
        child.stdin.flush()
        reply.append(child.stdout.read(size))
