"""Tables of numbers from text files and workbooks, with whatever titles, units and spellings they were saved with."""

from jaxrel.io.tables.reading import read_table

__all__ = ["read_table"]
