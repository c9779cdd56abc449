"""This room does arithmetic on MPS and MPOs. It knows no users' objects, and no time."""
