"""Routing, prefetch, retention and compression rules, and their conditions."""
