"""The engines apply layers of channels to a state, and measure it."""
