"""The hot path: compiled loops and BLAS calls, behind names that say what is computed.

Kernels check nothing and release the GIL. Those of an iteration allocate nothing of length n.
"""
