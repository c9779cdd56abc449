"""This room chooses and compares methods, and measures entanglement."""
