"""Benchmarks of robust training. They print the tables of docs/training.md."""
