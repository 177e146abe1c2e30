"""The objective, points on it, and the set-up that all phases share."""
