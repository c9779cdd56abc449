"""These modules solve ``L ρ = 0``, for a dense ``ρ`` or an MPO."""
