"""The Ritz server: gRPC handlers, scheduling and settings. `python -m ritz_server` runs it."""
