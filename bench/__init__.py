"""Benchmarks beside the peers; docs/benchmarks.md says how to run and read them."""
