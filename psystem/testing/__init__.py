"""Property-based tests of your own model: configurations, Hypothesis strategies for them, and one step."""

from psystem.testing.steps import Configuration, configuration, step
from psystem.testing.strategies import configurations, reachable

__all__ = ["Configuration", "configuration", "configurations", "reachable", "step"]
