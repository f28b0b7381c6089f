"""A pytest plugin that enforces the annotations of each module as it is imported.

The interpreters in `_xla` are left to mypy. They handle jaxprs, not shapes, and a check on each of
their calls would double the time of lowering a closed loop.
"""

import pkgutil

from jaxtyping import install_import_hook

import jaxhear

parts = [part.name for part in pkgutil.iter_modules(jaxhear.__path__) if part.name != "_xla"]
parts += ["_xla.correlation", "_xla.library", "_xla.plain"]
install_import_hook(
    [f"jaxhear.{part}" for part in parts],
    "beartype.beartype(conf=beartype.BeartypeConf(is_pep484_tower=True))",
)
