"""Independent solves that share each pass over the matrix, as interleaved columns."""
