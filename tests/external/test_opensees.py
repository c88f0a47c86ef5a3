import importlib
import runpy
from pathlib import Path

import pytest

EXAMPLE = Path(__file__).parents[2] / "docs" / "examples" / "opensees_frame.py"


@pytest.mark.slow
def test_the_documented_opensees_frame_agrees_with_the_built_in_one():
    try:
        importlib.import_module("openseespy.opensees")
    except (ImportError, RuntimeError) as error:  # the second where its binary cannot load
        pytest.skip(f"OpenSeesPy is not usable here: {error}")
    results = runpy.run_path(str(EXAMPLE))["analyses"]()
    for route in ("BlackBox", "Command"):
        assert results[route].beta == pytest.approx(results["built in"].beta, abs=1e-4)
        assert not results[route].warnings
