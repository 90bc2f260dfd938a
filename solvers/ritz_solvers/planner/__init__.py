"""Decides what runs: a named method with the subspaces that it needs, or what `auto` finds best.

`auto` makes a matrix's plan in its first solve (`selection.py`, `fallback.py`), and then improves
it as the demand pays for that (`auto.py`, `tuning.py`).
"""
