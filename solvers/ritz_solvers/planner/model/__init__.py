"""The cost model: predicted seconds and bytes, from counts of operations."""
