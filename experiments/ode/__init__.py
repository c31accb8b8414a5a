"""Benchmarks of the ODE engines, and the CasADi baseline for the yeast design."""
