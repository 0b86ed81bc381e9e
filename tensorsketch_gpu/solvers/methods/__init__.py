"""Ways to do a sweep, to start, and to search: exact, sampled, compressed, subset, masked."""
