"""A chain of tensors in canonical form, on quimb's calls or on the compiled sweep."""
