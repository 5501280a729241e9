"""The engine, its limits and the guardian."""
