"""This room has the statistics of observables, their files and their plots."""
