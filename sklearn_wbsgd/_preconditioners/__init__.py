"""Approximate inverses of the Hessian, from the cheapest to the exact."""
