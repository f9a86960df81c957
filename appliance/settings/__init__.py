"""Typed settings and the station table, kept in one JSON file."""
