"""FORM: rays to find starts, a gradient search from each, and beta's derivative."""
