"""Running solves on this machine's threads, Ray's actors or MPI ranks, behind one `Executor`."""
