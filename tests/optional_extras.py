"""Imports of optional libraries, which may be absent anywhere but in CI."""

import importlib
import os

import pytest


def import_extra(module):
    if os.environ.get("CI"):
        return importlib.import_module(module)
    return pytest.importorskip(module, reason=f'needs {module}: pip install ".[dev]"')
