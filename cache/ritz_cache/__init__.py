"""Stored work: Zarr holds the truth, Redis the index and leases, and memory what is in use."""
