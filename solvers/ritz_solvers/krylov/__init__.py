"""The iterative methods, and what they run on.

A method (`methods/`) is a few lines over `steps/`. It acts on a batch of columns: an
`IterationState`, which is one column or a block in double precision, or an `InterleavedBatch`,
which is up to 16 independent columns in either precision. `BatchSolver` runs the latter.
"""
