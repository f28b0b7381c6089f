"""The parameters of the default canceller."""

from jaxtyping import Array, Float

from jaxhear.core.constraints import POSITIVE, UNIT_INTERVAL, Real
from jaxhear.core.module import Module, parameter

PRIOR_FREQUENCIES = (0.0, 500, 800, 1200, 1800, 2600, 4000, 6000, 8000, 12000, 20000)


class Tuning(Module):
    prior: Float[Array, " knots"] = parameter(
        Real(10.0), default=(-75, -70, -48, -45, -38, -22, -18, -26, -32, -45, -70)
    )
    decay: Float[Array, ""] = parameter(POSITIVE, default=5000.0)
    memory: Float[Array, ""] = parameter(POSITIVE, default=0.25)
    weights: Float[Array, " 3"] = parameter(POSITIVE, default=(8.0, 1.5, 1.0))
    threshold: Float[Array, ""] = parameter(Real(5.0), default=18.0)
    floor: Float[Array, ""] = parameter(POSITIVE, default=0.01)
    drift: Float[Array, ""] = parameter(POSITIVE, default=1e-4)
    change: Float[Array, ""] = parameter(POSITIVE, default=2.0)
    smoothing: Float[Array, ""] = parameter(POSITIVE, default=0.02)
    mix: Float[Array, " 3"] = parameter(POSITIVE, default=(0.4, 0.3, 0.4))
    trust: Float[Array, ""] = parameter(UNIT_INTERVAL, default=0.7)
