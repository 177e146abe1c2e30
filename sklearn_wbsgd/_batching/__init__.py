"""Splitting rows into batches, measuring the batches and drawing them."""
