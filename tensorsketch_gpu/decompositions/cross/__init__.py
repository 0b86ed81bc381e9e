"""Decompose a function from a few of its fibres, by way of a tensor train."""
