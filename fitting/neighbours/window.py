"""Which voxels lie near each other, and the weights with which they are averaged."""

import itertools

import numpy as np
from jaxtyping import Bool, Float, Int

SIZE = 49
# In squared voxels. Without it, a few neighbours on one side would get large weights of both signs.
_RIDGE = 0.5


class Window:
    """The nearest `SIZE` places round each voxel, by distance in space, with any that are as near as the last.

    `places` are the voxels' indices in the image. Those that are not `usable` are nobody's neighbours.
    """

    def __init__(
        self, places: Int[np.ndarray, "voxels 3"], sizes: np.ndarray, usable: Bool[np.ndarray, " voxels"]
    ) -> None:
        places = places - places.min(0)
        spans, sizes = places.max(0), np.where(sizes > 0, sizes, 1)
        reaches = np.minimum(spans, 4)
        steps = np.array(list(itertools.product(*(range(-reach, reach + 1) for reach in reaches))))
        distances = np.linalg.norm(steps * sizes, axis=1) / sizes[spans > 0].min(initial=sizes.max())
        order = np.argsort(distances, kind="stable")
        # A thin image has too few places, and thick slices must not make up for that.
        order = order[distances[order] <= min(distances[order[:SIZE][-1]], 4) + 1e-6]
        # The voxel itself comes first.
        self.steps = steps[order]
        self.offsets = (self.steps * sizes / sizes[spans > 0].min(initial=sizes.max())).astype(np.float32)

        numbers = np.full(spans + 1 + 2 * reaches, -1, np.int32)
        numbers[tuple((places[usable] + reaches).T)] = np.flatnonzero(usable)
        strides = np.array(numbers.strides) // numbers.itemsize
        self._numbers, self._starts, self._jumps = numbers.ravel(), (places + reaches) @ strides, self.steps @ strides

    def round(self, voxels: np.ndarray) -> Int[np.ndarray, "voxels window"]:
        """The number of the voxel at each place, or −1."""
        return self._numbers[self._starts[voxels, None] + self._jumps]

    def weights(self, is_alike: Bool[np.ndarray, "voxels window"]) -> Float[np.ndarray, "voxels window"]:
        """Those of local linear regression (Fan, 1992): a plane through the like voxels, read off at the centre.

        At the edge of a tissue they all lie to one side, and a plain mean would be biased by any trend.
        """
        shares = is_alike / is_alike.sum(1, keepdims=True, dtype=np.float32)
        centre = shares @ self.offsets
        products = (self.offsets[:, :, None] * self.offsets[:, None]).reshape(-1, 9)
        spread = (shares @ products).reshape(-1, 3, 3) - centre[:, :, None] * centre[:, None]
        slope = np.linalg.solve(spread + _RIDGE * np.eye(3, dtype=np.float32), centre[..., None])[..., 0]
        return shares * (1 + np.sum(slope * centre, axis=1, keepdims=True) - slope @ self.offsets.T)
