"""Oblivious sketches: random linear operators that are a pure function of a key."""
