import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real scenes and files; tests that use it skip without it."""
    folder = os.environ.get("PDLOPS_DATA")
    if not folder:
        pytest.skip("needs real data: set PDLOPS_DATA to its folder (see datasets/README.md)")
    return Path(folder).resolve()
