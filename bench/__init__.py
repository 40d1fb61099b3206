"""Benchmarks: each comparison runs side by side, and its results are checked."""
