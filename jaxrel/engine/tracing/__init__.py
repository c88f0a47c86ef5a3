"""Capturing a user's function as a program, and reading that program."""
