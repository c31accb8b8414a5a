"""The inner problem: the largest f(x, y) over y in Y, for one x."""
