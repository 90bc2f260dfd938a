"""Matrices in memory with their cached work, and the threads that keep them stored."""
