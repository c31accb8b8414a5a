"""Benchmarks of robust training. Each module with a ``main`` prints one table of docs/training.md."""
