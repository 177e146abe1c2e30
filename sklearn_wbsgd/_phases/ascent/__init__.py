"""Dual coordinate ascent: batches of one row, each of which is solved exactly."""
