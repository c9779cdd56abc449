"""The steady state ``L ρ = 0`` is solved for here: directly, by relaxing an MPO, or by sweeps."""
