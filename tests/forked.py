"""Preloads the server and the kernels once, in the process that test servers are forked from."""

import gc
import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import ritz_server.lifecycle.serve  # noqa: F401
from ritz_server.execution.warming import warm_up

warm_up(2)
gc.collect()
gc.freeze()  # or each fork would copy every page as it collects
