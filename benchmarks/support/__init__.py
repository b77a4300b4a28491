"""The benchmarks share these helpers."""
