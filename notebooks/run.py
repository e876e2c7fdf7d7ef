"""Run the notebooks beside this file. With --save, store their new outputs."""

import sys
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

for path in sorted(Path(__file__).parent.glob("*.ipynb")):
    notebook = nbformat.read(path, as_version=4)
    started = time.perf_counter()
    NotebookClient(notebook, timeout=300, record_timing=False).execute()
    print(f"{path.name}: {time.perf_counter() - started:.0f} s", flush=True)
    if "--save" in sys.argv:
        nbformat.write(notebook, path)
