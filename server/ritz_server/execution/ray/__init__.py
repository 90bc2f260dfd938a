"""Solving on a Ray cluster. Only `--ray` imports these modules, as Ray is an optional extra."""
