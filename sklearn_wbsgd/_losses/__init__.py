"""Losses. Each is one file, which offers what `base.Loss` asks for."""
