"""Errors of the time step, of truncation and of sampling are estimated here, from plain arrays."""
