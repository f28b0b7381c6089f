"""Write a model as its equations, and get a compiled filter, a smoother and its free energy."""

from jaxhear.graph.builder import Graph
from jaxhear.graph.model import Filtered, Model, Smoothed
from jaxhear.graph.posterior import Belief
from jaxhear.graph.variables import GraphError

__all__ = ["Belief", "Filtered", "Graph", "GraphError", "Model", "Smoothed"]
