"""Compiled kernels, built from the top-level ``_ext`` folder: arrays in, arrays out."""

import sys
from importlib.util import find_spec
from pathlib import Path

# After `pip install .`, Python started in the checkout finds the source folder first. It holds no
# compiled modules, so take them from the installed copy.
if find_spec(f"{__name__}.cpu") is None:
    __path__.extend(
        str(folder) for entry in sys.path if (folder := Path(entry, "pygeesel", "_ext")).is_dir()
    )
    if find_spec(f"{__name__}.cpu") is None:
        raise ImportError(
            "pygeesel's compiled kernels are not built for this Python. "
            "In the checkout, run `make install` or `pip install .`"
        )
