import shutil
import sys

import pytest


@pytest.fixture(scope="session")
def rscript():
    found = shutil.which("Rscript")
    if found is None:
        pytest.skip("needs Rscript")
    return found


@pytest.fixture
def stand_in(tmp_path):
    """Make a program named Rscript that runs some Python, and return its path."""

    def make(code):
        path = tmp_path / "bin" / "Rscript"
        path.parent.mkdir(exist_ok=True)
        path.write_text(f"#!{sys.executable}\n{code}\n")
        path.chmod(0o755)
        return path

    return make
