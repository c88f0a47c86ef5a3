"""Run a one-sample JAX program on a block of samples with NumPy, so with no compiler and no wait for one.

Every array has a last axis over the samples, of length 1 where they all share the value. NumPy's broadcasting then
does the rest. A rule is a function of an equation that returns the NumPy function for it.
"""

from jaxrel.engine.interpreter.machine import Interpreter, is_known

__all__ = ["Interpreter", "is_known"]
