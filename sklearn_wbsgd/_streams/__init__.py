"""``partial_fit``: a summary of the rows so far, and its update by one more chunk."""
