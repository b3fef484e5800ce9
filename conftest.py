"""Settings for the examples in docstrings."""

import numpy as np
import pytest

PRINT_OPTIONS = np.get_printoptions()


def pytest_ignore_collect(collection_path, config):
    """Pass over source files without examples, some of which import an optional library."""
    in_package = collection_path.is_relative_to(config.rootpath / "pdlops")
    if in_package and collection_path.suffix == ".py":
        return ">>>" not in collection_path.read_text("utf-8") or None
    return None


@pytest.fixture(autouse=True)
def default_print_options():
    """Importing ODL changes how NumPy prints, which would fail the examples."""
    with np.printoptions(**{k: v for k, v in PRINT_OPTIONS.items() if k != "override_repr"}):
        yield
