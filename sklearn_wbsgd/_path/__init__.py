"""Fits at many strengths of the penalty, and their cross-validation."""
