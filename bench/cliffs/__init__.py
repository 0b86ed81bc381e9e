"""A map of cliffs: where doubling one thing costs far more than it should."""
