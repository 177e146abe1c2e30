"""Threads, BLAS, compiling and interrupts."""
