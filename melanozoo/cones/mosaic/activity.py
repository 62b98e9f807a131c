"""How readily the prior puts a cone in a gap, learnt from the gaps that a first map leaves.

The prior is a hard-core point process: a map's probability is the product of its cones'
activities. An activity of 1 is the paper's flat prior. With 48 possible cones to a pixel, that
wants every gap filled, and the likelihood hardly objects to a cone that few cells connect to.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from melanozoo.cones.mosaic.lattice import TYPES, Lattice
from melanozoo.cones.mosaic.packing import Packing

_WIDEST_GAP = 2.0
"""A hole with a radius of more than this many cone spacings is one that no recorded cell sees."""
_PRIOR_CONES = 20 * np.array([0.46, 0.46, 0.08])
"""[type]: added to a map's counts, whose chance imbalance would otherwise decide doubtful types.

About 8% of a primate's cones are S. Neither L nor M is favoured, because retinas differ widely.
"""


def learn_log_activity(lattice: Lattice, cones: Sequence[int]) -> np.ndarray:
    """[type]: the pseudo-likelihood estimate, with one cone and one gap added.

    Given all the others, a site with room has odds of holding a cone that equal the activity. So
    that is estimated by the number of cones over the number of sites with room for one more.
    A first map that is jammed full gives no more than the flat prior's 1.
    """
    packing = Packing(lattice, cones)
    room = np.count_nonzero((packing.crowd == 0) & _mapped(packing.standing > 0))
    counts = np.bincount(lattice.locate(cones)[2], minlength=len(TYPES)) + _PRIOR_CONES
    total = (len(cones) + 1) / (room + 1)
    return np.log(np.minimum(total * counts / counts.sum(), 1.0))


def _mapped(occupied: np.ndarray) -> np.ndarray:
    """[row, column]: all but the wide holes, which begin one spacing from the cones about them."""
    sites = np.argwhere(occupied)
    if len(sites) < 2:
        return np.ones_like(occupied)
    spacing = np.median(KDTree(sites).query(sites, k=[2])[0])
    remote = ndimage.distance_transform_edt(~occupied) > _WIDEST_GAP * spacing
    if not remote.any():
        return np.ones_like(occupied)
    return ndimage.distance_transform_edt(~remote) > (_WIDEST_GAP - 1) * spacing
