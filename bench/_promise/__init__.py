"""Closed loops on plants written in NumPy, which count how often the tube's promise is broken."""
