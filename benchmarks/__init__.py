"""Benchmarks. Each checks that its rival gives the same answer, then times both in one run."""
