"""Builds the objects and runs them."""
