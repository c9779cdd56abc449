"""The vector engine holds dense kets, several at a time, and never truncates."""
