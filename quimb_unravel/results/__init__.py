"""Observables' statistics, files and plots."""
