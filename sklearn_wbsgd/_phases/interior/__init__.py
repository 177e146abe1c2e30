"""The interior-point method, and the smaller problems that it is given."""
