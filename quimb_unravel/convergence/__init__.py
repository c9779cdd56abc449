"""These functions estimate the errors of sampling, of the time step and of truncation."""
