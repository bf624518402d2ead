"""The method of Rosato, Nespoli and Medici: all impedances that fit the readings, sampled and drawn to the library."""

from .method import Polytope

__all__ = ["Polytope"]
