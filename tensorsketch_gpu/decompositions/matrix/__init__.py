"""Decompositions of a matrix, or of a CP model as the matrix of its terms."""
