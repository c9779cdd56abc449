"""Kets and density matrices, as tensors: apply operators to them, and measure them."""
