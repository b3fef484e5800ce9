import numpy as np
import pytest

PRINT_OPTIONS = np.get_printoptions()


@pytest.fixture(autouse=True)
def default_print_options():
    """Importing ODL changes how NumPy prints, which would fail the examples."""
    with np.printoptions(**{k: v for k, v in PRINT_OPTIONS.items() if k != "override_repr"}):
        yield
