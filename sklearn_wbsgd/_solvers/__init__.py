"""The two solvers, and all that they share."""
