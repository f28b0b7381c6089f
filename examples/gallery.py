"""Nine models as factor graphs: the five papers', and four that they leave for later."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxhear import NON_NEGATIVE, POSITIVE, UNIT_INTERVAL, parameter
from jaxhear.graph import Graph, Model


class GainWithUnknownLoss(Model):
    """The gain filter. It learns its loss from preferred gains, which are NaN once it is worn."""

    drift: jax.Array = parameter(POSITIVE, default=10.0)

    def prior(self, g: Graph) -> dict:
        loss = g.normal([1.5, -50.0], variance=[1.0, 2500.0])  # its slope and its offset in dB
        return {"gain": g.normal(0.0, variance=1e4), "loss": loss, "tau": g.gamma(1.0, 1.0)}

    def transition(self, g: Graph, past: dict, data: Any) -> dict:
        (level, preferred), (slope, offset) = data, past["loss"]
        gain = g.normal(past["gain"], variance=self.drift)
        g.observe(preferred, gain, variance=0.01)
        g.observe(level, slope * (level + gain) + offset, precision=past["tau"])
        return past | {"gain": gain}

    def example(self) -> tuple:
        return 0.0, 0.0


class TVAR(Model):
    """An autoregressive (AR) signal with drifting coefficients, in noise of unknown power."""

    order: int = eqx.field(static=True)
    drift: jax.Array = parameter(NON_NEGATIVE)

    def prior(self, g: Graph) -> dict:
        x, theta = (g.normal(jnp.zeros(self.order), variance=1.0) for _ in range(2))
        return {"x": x, "theta": theta, "gamma": g.gamma(1.0, 1.0), "tau": g.gamma(1.0, 1.0)}

    def transition(self, g: Graph, past: dict, y: Any) -> dict:
        theta = g.normal(past["theta"], variance=self.drift)
        new = g.normal(theta @ past["x"], precision=past["gamma"])
        g.observe(y, new, precision=past["tau"])
        return past | {"theta": theta, "x": g.shift(new, past["x"])}


class LogPower(Model):
    """The log-power of each frequency, from complex coefficients with a known noise variance."""

    bins: int = eqx.field(static=True)
    precision: jax.Array = parameter(POSITIVE, default=1.0)

    def prior(self, g: Graph) -> dict:
        return {"xi": g.normal(jnp.full(self.bins, -10.0), variance=100.0)}

    def transition(self, g: Graph, past: dict, frame: Any) -> dict:
        z, noise = frame
        xi = g.normal(past["xi"], precision=self.precision)
        c = g.normal(0j, variance=g.exp(xi))
        g.observe(z, c, variance=noise)
        return {"xi": xi, "c": c}

    def example(self) -> tuple:
        return jnp.zeros(self.bins, complex), jnp.ones(self.bins)


class FeedbackPath(Model):
    """The drifting path from a loudspeaker to a microphone, under a sound whose power varies."""

    taps: int = eqx.field(static=True)
    drift: jax.Array = parameter(POSITIVE, default=1e-8)

    def prior(self, g: Graph) -> dict:
        path, xi = g.normal(jnp.zeros(self.taps), variance=0.1), g.normal(-5.0, variance=10.0)
        return {"path": path, "xi": xi, "played": jnp.zeros(self.taps)}

    def transition(self, g: Graph, past: dict, data: Any) -> dict:
        loudspeaker, microphone = data
        played = g.shift(loudspeaker, past["played"])
        path, xi = g.normal(past["path"], variance=self.drift), g.normal(past["xi"], variance=0.05)
        g.observe(microphone, played @ path, variance=g.exp(xi))
        return {"path": path, "xi": xi, "played": played}

    def example(self) -> tuple:
        return 0.0, 0.0


class TwoSources(Model):
    """LOCO's speech and noise, whose AR models come with the data. This is a Kalman filter."""

    order: int = eqx.field(static=True)
    noise_variance: jax.Array = parameter(POSITIVE, default=1e-3)

    def prior(self, g: Graph) -> dict:
        return {"x": g.normal(jnp.zeros((2, self.order)), variance=0.0)}

    def transition(self, g: Graph, past: dict, data: Any) -> dict:
        y, coefficients, variances = data
        new = g.normal((coefficients * past["x"]).sum(-1), variance=variances)
        g.observe(y, new.sum(), variance=self.noise_variance)
        return {"x": g.shift(new, past["x"]), "sources": new}

    def example(self) -> tuple:
        return 0.0, jnp.zeros((2, self.order)), jnp.ones(2)


class HierarchicalAR(Model):
    """An AR(1) signal whose coefficient is an AR(1) signal too, with a coefficient of its own."""

    drift: jax.Array = parameter(POSITIVE, default=1e-3)
    noise_variance: jax.Array = parameter(POSITIVE, default=0.1)

    def prior(self, g: Graph) -> dict:
        x, theta = g.normal(0.0, variance=1.0), g.normal(0.0, variance=0.25)
        return {
            "x": x,
            "theta": theta,
            "phi": g.normal(0.99, variance=1e-4),
            "gamma": g.gamma(1, 1),
        }

    def transition(self, g: Graph, past: dict, y: Any) -> dict:
        theta = g.normal(past["phi"] * past["theta"], variance=self.drift)
        x = g.normal(theta * past["x"], precision=past["gamma"])
        g.observe(y, x, variance=self.noise_variance)
        return past | {"theta": theta, "x": x}


class Volatile(Model):
    """An AR signal whose variance drifts."""

    drift: jax.Array = parameter(POSITIVE)

    def prior(self, g: Graph) -> dict:
        x, theta = (g.normal(jnp.zeros(3), variance=1.0) for _ in range(2))
        return {"x": x, "theta": theta, "xi": g.normal(0.0, variance=1.0), "tau": g.gamma(1.0, 1.0)}

    def transition(self, g: Graph, past: dict, y: Any) -> dict:
        xi = g.normal(past["xi"], variance=self.drift)
        new = g.normal(past["theta"] @ past["x"], variance=g.exp(xi))
        g.observe(y, new, precision=past["tau"])
        return past | {"xi": xi, "x": g.shift(new, past["x"])}


class SpeechInColouredNoise(Model):
    """Speech with a drifting spectrum and power, in noise whose AR model is known."""

    noise: jax.Array = parameter()
    noise_variance: jax.Array = parameter(POSITIVE)
    drift: jax.Array = parameter(POSITIVE, default=1e-5)

    def prior(self, g: Graph) -> dict:
        s, n = (g.normal(jnp.zeros(size), variance=1e-4) for size in (8, len(self.noise)))
        theta, xi = g.normal(jnp.zeros(8), variance=0.1), g.normal(-10.0, variance=10.0)
        return {"s": s, "n": n, "theta": theta, "xi": xi}

    def transition(self, g: Graph, past: dict, y: Any) -> dict:
        theta, xi = (
            g.normal(past["theta"], variance=self.drift),
            g.normal(past["xi"], variance=0.01),
        )
        s = g.normal(theta @ past["s"], variance=g.exp(xi))
        n = g.normal(self.noise @ past["n"], variance=self.noise_variance)
        g.observe(y, s + n, variance=1e-3 * self.noise_variance)
        return {"s": g.shift(s, past["s"]), "n": g.shift(n, past["n"]), "theta": theta, "xi": xi}


class SwitchingOrder(Model):
    """A signal that starts as AR(1) and is AR(4) at times, with coefficients for each."""

    stay: jax.Array = parameter(UNIT_INTERVAL, default=0.99)

    def prior(self, g: Graph) -> dict:
        low, high = g.normal(jnp.zeros(1), variance=1.0), g.normal(jnp.zeros(4), variance=0.25)
        order, gamma = g.switch([1.0, 0.0]), g.gamma(1.0, 1.0)
        return {"low": low, "high": high, "order": order, "gamma": gamma, "x": jnp.zeros(4)}

    def transition(self, g: Graph, past: dict, y: Any) -> dict:
        order = g.switch([[self.stay, 1 - self.stay], [1 - self.stay, self.stay]], past["order"])
        x = past["x"]
        g.observe(
            y, g.choose(order, [x[:1] @ past["low"], x @ past["high"]]), precision=past["gamma"]
        )
        return past | {"order": order, "x": g.shift(y, x)}
