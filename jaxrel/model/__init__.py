"""Limit states behind one interface, and `Problem`, which joins one to a joint distribution."""
