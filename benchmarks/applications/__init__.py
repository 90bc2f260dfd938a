"""Ritz against MUMPS, PARDISO and hypre, on the systems that simulation packages assemble."""
