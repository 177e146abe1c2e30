"""Finding out that a model is useless or unproved, and why."""
