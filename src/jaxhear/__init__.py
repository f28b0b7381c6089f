"""Differentiable Bayesian signal processing for hearing aids, in JAX.

Names are imported on first use, so that `jaxhear --help` need not wait for JAX.
"""

import importlib.util
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxhear._api import *  # noqa: F403

__version__ = "0.1.0"


def __getattr__(name: str) -> Any:
    is_submodule = name != "__all__" and importlib.util.find_spec(f"{__name__}.{name}")
    if is_submodule:
        return importlib.import_module(f"{__name__}.{name}")
    api = importlib.import_module("jaxhear._api")
    if name != "__all__" and name not in api.__all__:
        raise AttributeError(f"module 'jaxhear' has no attribute {name!r}")
    return getattr(api, name)


def __dir__() -> list[str]:
    return __getattr__("__all__")
