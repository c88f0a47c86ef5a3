"""Execute the notebooks, and store their outputs: python notebooks/run.py [--check] [NOTEBOOK ...]

With --check nothing is stored, and a cell's `reduced` metadata, a line of code, is run after it to shrink the work.
"""

import argparse
import tempfile
from pathlib import Path

import nbclient
import nbformat


def execute(path: Path, check: bool) -> None:
    notebook = nbformat.read(path, as_version=4)
    for cell in notebook.cells if check else ():
        cell.source += "\n" + cell.metadata.get("reduced", "")
    with tempfile.TemporaryDirectory() as folder:
        nbclient.execute(notebook, cwd=folder, timeout=900, record_timing=False)
    if not check:
        for cell in notebook.cells:
            if cell.cell_type == "code":  # progress bars mean nothing once they are over
                cell.outputs = [output for output in cell.outputs if "\r" not in output.get("text", "")]
        nbformat.write(notebook, path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true")
    parser.add_argument("notebooks", nargs="*", type=Path)
    options = parser.parse_args()
    for notebook_path in options.notebooks or sorted(Path(__file__).parent.glob("*.ipynb")):
        print(notebook_path.name, flush=True)
        execute(notebook_path, options.check)
