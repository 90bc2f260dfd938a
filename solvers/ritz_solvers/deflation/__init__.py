"""Deflation subspaces: their compact form, harmonic Ritz pairs, and updates."""
