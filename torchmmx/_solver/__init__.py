"""The interior-point method. `loop.py` holds the paper's algorithm, and calls on the rest."""
