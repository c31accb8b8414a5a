"""torchmmx beside SLSQP, IPOPT and PyGRANSO on the bundled problems with known optima."""
