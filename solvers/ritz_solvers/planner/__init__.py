"""Chooses what runs: a named method with the spaces that it needs, or what `auto` finds best."""
