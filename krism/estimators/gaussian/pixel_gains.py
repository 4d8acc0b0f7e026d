"""Differences of gain between pixels that calibration left, taken as noise.

They repeat in every image, so they would pass for the scene's detail and be sharpened. But the
optics do not blur them, which gives them away at frequencies that the PSF all but removes.
"""

from dataclasses import replace

import numpy as np

from krism.estimators.gaussian.cells import Cells, to_cosines
from krism.estimators.gaussian.channels import Channels
from krism.estimators.gaussian.responses import Responses

# Frequencies above this, in cycles a pixel, are ranked in tenths by how much the PSF passes.
# The first tenth is compared with the sixth and seventh.
FINE_DETAIL, COMPARED_SHARE = 0.3, 0.1
# The most blurred must hold this many times what noise and any scene could put there.
EXCESS = 2.0
LARGEST_RMS = 0.05


def allow_for_pixel_gains(channels: Channels, responses: Responses) -> Channels:
    """The channels scaled to unit noise again, if the first shows such gains."""
    if min(channels.known.shape) < 16:
        return channels
    cells = Cells(channels.known.shape)
    fine = cells.radii > FINE_DETAIL
    mixing = responses.mixing(channels.axes[:1], np.ones((1, responses.weights.shape[1])))
    passed = cells.information(responses.modes, mixing)[fine].ravel()
    found = cells.moments(to_cosines(channels.images[:1]))[fine].ravel()
    order, count = np.argsort(passed), max(int(COMPARED_SHARE * len(passed)), 1)
    dim, clear = order[:count], order[5 * count : 7 * count]
    ratio = passed[dim].mean() / (passed[clear].mean() + 1e-300)
    floor, scene = np.median(found[dim]), ratio * np.median(found[clear])
    if floor < EXCESS * max(1, scene):
        return channels
    powers = np.mean(channels.images**2, axis=(1, 2), dtype=float)
    variance = min(((floor - scene) / (1 - ratio) - 1) / powers[0], LARGEST_RMS**2)
    scales = 1 / np.sqrt(1 + max(variance, 0) * powers)
    return replace(
        channels,
        images=channels.images * scales.astype(channels.images.dtype)[:, None, None],
        axes=channels.axes * scales[:, None],
        gain_variance=max(float(variance), 0.0),
    )
