"""Partial and combination factors for a target beta."""
