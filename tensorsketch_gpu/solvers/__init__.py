"""Building blocks of the decompositions."""
