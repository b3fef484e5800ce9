"""Optional dependencies."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import an optional module, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{module} is needed for this but cannot be imported ({error}). "
            f'Install it from the pdlops checkout with: pip install ".[{extra}]"'
        ) from error
