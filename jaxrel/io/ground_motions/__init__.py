"""Ground-motion files: a reader for each agency's layout, and a cautious one for plain text and CSV."""

from jaxrel.io.ground_motions.motion import GroundMotion
from jaxrel.io.ground_motions.reading import read_record

__all__ = ["GroundMotion", "read_record"]
