"""Thinning as the paper does it: facility location on a graph of each sample's K nearest neighbours."""

from importlib.util import find_spec

import numpy as np
from scipy.sparse import csr_matrix
from scipy.spatial.distance import cdist

from ..arrays import Floats, Ints
from ..kernels.device import choose_device
from ..kernels.threads import blocks, thread_map
from ..thinning import distinct, shares
from . import published

DEFAULT_NEIGHBOURS = 30
DISTANCES_AT_ONCE = 2**22


def thin_on_graph(points: Floats, count: int, neighbours: int | None, toolchain: str) -> tuple[Ints, Floats]:
    """Up to `count` distinct rows, weightiest first, and the share of all rows that lie nearest to each.

    Equal rows are one weighted node, or they would be each other's only neighbours.
    """
    points = points[:, np.ptp(points, axis=0) > 0]
    rows, weight = distinct(points)
    if len(rows) > count:
        on_gpu = choose_device("auto", 3.0 * len(rows) * points[rows].size) == "cuda" and find_spec("cuml") is not None
        search = neighbours_by_cuml if on_gpu else neighbours_by_numpy
        distance, index = search(points[rows], min((neighbours or DEFAULT_NEIGHBOURS) + 1, len(rows)))
        if toolchain == "published":
            published.require()
        select = published.facility_location if toolchain == "published" else facility_location
        rows = rows[select(similarity_graph(distance, index, weight), count)]
    return shares(points, rows)


def neighbours_by_numpy(points: Floats, count: int) -> tuple[Floats, Ints]:
    """(points, count) distances to the nearest points, itself included, and their rows."""

    def search(rows: slice) -> tuple[Floats, Ints]:
        distance = cdist(points[rows], points)
        index = np.argpartition(distance, count - 1, axis=1)[:, :count].copy()
        return np.take_along_axis(distance, index, 1), index

    distances, indexes = zip(
        *thread_map(search, blocks(len(points), max(DISTANCES_AT_ONCE // len(points), 1))), strict=True
    )
    return np.vstack(distances), np.vstack(indexes)


def neighbours_by_cuml(points: Floats, count: int) -> tuple[Floats, Ints]:
    """The same on a GPU. cuML searches in single precision, so the points are centred first."""
    from cuml.neighbors import NearestNeighbors

    centred = np.ascontiguousarray(points - points.mean(0), np.float32)
    search = NearestNeighbors(n_neighbors=count, algorithm="brute", metric="euclidean", output_type="numpy")
    distance, index = search.fit(centred).kneighbors(centred)
    return distance.astype(float), index


def similarity_graph(distance: Floats, index: Ints, weight: Floats) -> csr_matrix:
    """Row i holds what picking point i is worth to each point that has it as a neighbour."""
    worth = weight[:, None] * (1 - distance / (1.001 * distance.max()))
    served = np.repeat(np.arange(len(index), dtype=np.int32), index.shape[1])
    return csr_matrix((worth.ravel(), (index.ravel().astype(np.int32), served)), shape=(len(index),) * 2)


def facility_location(similarity: csr_matrix, count: int) -> Ints:
    """The greedy choice of `count` rows."""
    served, picks = np.zeros(similarity.shape[1]), np.zeros(count, int)
    row = np.repeat(np.arange(len(served)), np.diff(similarity.indptr))
    for at in range(count):
        gain = np.bincount(row, np.maximum(similarity.data - served[similarity.indices], 0), len(served))
        gain[picks[:at]] = -1
        picks[at] = gain.argmax()
        served = np.maximum(served, similarity[picks[at]].toarray()[0])
    return picks
