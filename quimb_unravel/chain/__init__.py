"""A chain of tensors in canonical form: move the centre, update a window of sites, measure."""
