"""Bounds on the distance to the optimum. Only these can end a fit as converged."""
