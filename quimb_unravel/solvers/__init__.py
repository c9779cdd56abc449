"""Trajectories, the MPO method, exact evolution, and single steps."""
