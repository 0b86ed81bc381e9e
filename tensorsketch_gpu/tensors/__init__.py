"""Tensors and models, and the one place where users' arrays are taken in and checked."""
