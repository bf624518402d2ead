"""Bayesian identification: every assignment of types, weighed by how well it explains noisy readings."""

from .method import Posterior

__all__ = ["Posterior"]
