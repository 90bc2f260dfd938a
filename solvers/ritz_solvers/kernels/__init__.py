"""The hot path: compiled loops and BLAS calls, behind names that say what is computed.

Kernels check nothing, release the GIL and allocate nothing of length n.
"""
