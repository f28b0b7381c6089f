"""A differentiable ear."""

from jaxhear.ear.indices import haspi, hasqi

__all__ = ["haspi", "hasqi"]
