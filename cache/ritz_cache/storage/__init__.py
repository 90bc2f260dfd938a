"""Records in a Zarr store, their encoding, and their index and leases in Redis."""
