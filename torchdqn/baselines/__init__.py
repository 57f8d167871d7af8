"""The methods that the paper compares with, its ablations, and the means to add one of your own."""

from .._methods.node import Method, Node, Point
from ._registry import METHODS, MethodInfo, create, default_lr
from ._ria import RIA, Surrogate

__all__ = ["METHODS", "RIA", "Method", "MethodInfo", "Node", "Point", "Surrogate", "create", "default_lr"]
