"""The memory that a fit may take."""

from sklearn import get_config


def working_memory() -> int:
    """Return scikit-learn's limit on temporary arrays, in bytes."""
    return int(get_config()["working_memory"] * 2**20)
