"""Observables say what a state must measure, and turn its answers into values."""
