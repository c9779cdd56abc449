"""These modules read and normalise the initial state. They know nothing of how it evolves."""
