"""Time to a given accuracy, against other libraries."""
