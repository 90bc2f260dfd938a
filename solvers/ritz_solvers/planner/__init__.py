"""Chooses what runs: a named method with the subspaces that it needs, or what `auto` finds best."""
