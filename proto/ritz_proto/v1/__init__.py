"""Generated from proto/ritz/v1 by `make proto`."""
