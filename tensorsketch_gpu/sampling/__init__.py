"""Leverage scores, and samplers of the rows of structured matrices."""
