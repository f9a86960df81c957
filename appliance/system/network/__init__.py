"""Ethernet, ATM, names and time: a plan is checked, rendered, applied, and kept only if it is confirmed."""
