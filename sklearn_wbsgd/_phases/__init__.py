"""The ways to make progress. Each returns its result and changes nothing shared."""
