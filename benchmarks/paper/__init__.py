"""The experiments of Needell and Ward, run through the solver of the package."""
