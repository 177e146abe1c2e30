"""The metric in which batch norms and steps are measured."""
