"""These are the public solvers. Each checks its arguments, runs, and warns if it must."""
