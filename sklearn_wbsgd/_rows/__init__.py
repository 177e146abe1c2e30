"""Access to the rows of X, dense or sparse, and whole passes over them."""
