"""A continuous, robust fit of the chain impedances, which knows no cable types.

It learns the meters' errors and leaves a Gaussian likelihood that is exact in AC around its solution. The readings
are screened for mistakes on it, and `Posterior` weighs the assignments of types by it.
"""
