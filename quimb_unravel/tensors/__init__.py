"""Arithmetic on matrix product states and operators. It knows no users' objects, and no time."""
