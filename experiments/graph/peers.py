"""One model twice: as a graph, and in BayesPy."""

from typing import Any

import numpy as np
from bayespy import nodes
from bayespy.inference import VB

from jaxhear.graph import Graph, Model


class LocalLevel(Model):
    """A random walk in noise, with both precisions unknown."""

    def prior(self, g: Graph) -> dict:
        return {"x": g.normal(0.0, variance=10.0), "gamma": g.gamma(2, 1), "tau": g.gamma(2, 3)}

    def transition(self, g: Graph, past: dict, y: Any) -> dict:
        x = g.normal(past["x"], precision=past["gamma"])
        g.observe(y, x, precision=past["tau"])
        return past | {"x": x}


def bayespy_level(y: np.ndarray) -> tuple[VB, nodes.GaussianMarkovChain, nodes.Gamma]:
    """BayesPy's inference for `LocalLevel`, its chain and its noise precision."""
    gamma, tau = nodes.Gamma(2, 1, plates=(1,)), nodes.Gamma(2, 3)
    x = nodes.GaussianMarkovChain(np.zeros(1), np.eye(1) / 10, np.eye(1), gamma, n=len(y) + 1)
    seen = nodes.GaussianARD(nodes.SumMultiply("i,i", np.ones(1), x), tau)
    padded = np.append(np.nan, y)  # Its chain starts with the state before the first step.
    seen.observe(np.nan_to_num(padded), mask=np.isfinite(padded))
    return VB(seen, x, gamma, tau), x, tau
