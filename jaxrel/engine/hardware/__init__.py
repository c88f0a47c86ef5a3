"""Threads, devices, processes, precision, and the compiler's options."""
