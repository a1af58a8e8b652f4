"""Optional dependencies."""

import importlib
from types import ModuleType


def need(module: str, extra: str, purpose: str) -> ModuleType:
    """Import a module, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        advice = f"install sqp-jax with its '{extra}' extra, or run: pip install {package}"
        raise ImportError(f"{purpose} needs {package}: {advice}") from None
