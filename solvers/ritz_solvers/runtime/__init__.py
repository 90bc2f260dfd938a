"""Requests, the queue of right-hand sides, the workers that solve them, and the cores."""
