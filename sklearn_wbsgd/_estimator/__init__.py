"""What the three estimators share: the course of a fit, and what it tells the user."""
