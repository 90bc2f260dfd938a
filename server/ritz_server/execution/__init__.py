"""Running solves, on this machine's threads or on Ray's actors, behind one `Executor` interface."""
