"""Measurements of the package. Run each module from the root of the repository."""
