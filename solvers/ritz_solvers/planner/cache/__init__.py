"""What is kept for one matrix: subspaces, preconditioners, plans and past solutions."""
