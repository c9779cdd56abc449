"""Dense vectors, several at a time, in plain NumPy."""
