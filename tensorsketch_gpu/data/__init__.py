"""Tensors as solvers see them: each kind answers the same requests."""
