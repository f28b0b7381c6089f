"""The parameters of the default canceller."""

from jaxtyping import Array, Float

from jaxhear.core.constraints import POSITIVE, UNIT_INTERVAL, Real
from jaxhear.core.module import Module, parameter

PRIOR_FREQUENCIES = (0.0, 500, 800, 1200, 1800, 2600, 4000, 6000, 8000, 12000, 20000)


class Tuning(Module):
    prior: Float[Array, " knots"] = parameter(
        Real(10.0),
        default=(-84.6, -73.5, -44.2, -57.3, -24.4, -26.3, -23.6, -35.9, -28.7, -45.0, -70.0),
    )
    decay: Float[Array, ""] = parameter(POSITIVE, default=5000.0)
    memory: Float[Array, ""] = parameter(POSITIVE, default=0.7)
    weights: Float[Array, " 3"] = parameter(POSITIVE, default=(10.8, 0.781, 1.32))
    threshold: Float[Array, ""] = parameter(Real(3.0), default=8.14)
    floor: Float[Array, ""] = parameter(POSITIVE, default=0.00348)
    drift: Float[Array, ""] = parameter(POSITIVE, default=0.000944)
    change: Float[Array, ""] = parameter(POSITIVE, default=3.03)
    smoothing: Float[Array, ""] = parameter(POSITIVE, default=0.0145)
    mix: Float[Array, " 3"] = parameter(POSITIVE, default=(0.329, 0.638, 0.898))
    trust: Float[Array, ""] = parameter(UNIT_INTERVAL, default=0.592)
