"""How the voltages answer to some parameters (10).

To first order, every voltage is linear in F features of its snapshot: the 2 J powers over their voltages, and then the
load prior's profiles. So a Jacobian needs no time axis.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..arrays import Floats, Ints
from ..kernels.threads import blocks, thread_map

TERMS_AT_ONCE = 192  # their products with all others stay in the cache


@dataclass(frozen=True)
class Jacobian:
    """dv[t, m] / d parameter[i] = sum over K terms of (features[t] . series[:, k]) directions[m, k] loading[k, i]."""

    series: Floats  # (F, K)
    directions: Floats  # (M, K)
    loading: sparse.csr_array  # (K, N)

    @classmethod
    def joined(cls, parts: list["Jacobian"]) -> "Jacobian":
        series, directions = np.hstack([p.series for p in parts]), np.hstack([p.directions for p in parts])
        return cls(series, directions, sparse.csr_array(sparse.block_diag([p.loading for p in parts])))

    @classmethod
    def on_features(
        cls, count: int, features: Ints, directions: Floats, loading: sparse.sparray | None = None
    ) -> "Jacobian":
        """Terms that each follow one of `count` features. By default each is a parameter of its own."""
        series = np.zeros((count, len(features)))
        series[features, np.arange(len(features))] = 1
        return cls(
            series, directions, sparse.csr_array(sparse.eye_array(len(features)) if loading is None else loading)
        )

    def response(self, step: Floats) -> Floats:
        """(F, M) what a step of the parameters adds to the voltages, per unit of each feature."""
        return self.series * (self.loading @ step) @ self.directions.T

    def score(self, moments: Floats) -> Floats:
        """(..., N) J'Wr, from the (..., F, M) sums of features times weighted residuals."""
        return np.einsum("...mk,mk->...k", moments.swapaxes(-1, -2) @ self.series, self.directions) @ self.loading

    def normal(self, gram: Floats, precision: Floats) -> Floats:
        """(N, N) J'WJ (11), from the (F, F) sums of products of the features, under one (M, M) precision."""
        summed = np.empty(self.loading.shape)

        def fill(some: slice) -> None:
            """These terms with themselves and all earlier ones: one half of the symmetric whole."""
            terms = self.series[:, : some.stop].T @ (gram @ self.series[:, some])
            terms *= self.directions[:, : some.stop].T @ (precision @ self.directions[:, some])
            terms[some] /= 2
            summed[some] = (self.loading[: some.stop].T @ terms).T

        thread_map(fill, blocks(len(summed), TERMS_AT_ONCE)[::-1])
        half = self.loading.T @ summed
        return half + half.T
