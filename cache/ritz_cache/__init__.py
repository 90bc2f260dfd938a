"""The server's cache of matrices and their work: Zarr holds the data, and Redis its index.

`cache.Cache` is the way in. Below it, each folder imports only those after it:

- `large.py`: the records of matrices that no process holds whole
- `summary.py`: descriptions of a matrix, for listings and for admission
- `entries/`: matrices in memory, and the threads that save and refresh them
- `eviction/`: the limits on memory and on each tenant's storage
- `storage/`: records in Zarr, and the index and leases in Redis
"""
