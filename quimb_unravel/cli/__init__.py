"""This room is the command ``quimb-unravel``."""

from .command import main

__all__ = ["main"]
