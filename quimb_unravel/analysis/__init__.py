"""Entanglement measures, and the comparison of methods."""
