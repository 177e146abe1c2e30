"""Penalties. Each is one file, which offers what `base.Penalty` asks for."""
