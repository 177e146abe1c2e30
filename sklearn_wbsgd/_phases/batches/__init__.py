"""The phases that draw the paper's weighted batches."""
