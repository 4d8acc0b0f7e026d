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
# Codes that diffract leave so little detail that the scene's power can be taken to fall by this
# factor between the two. Otherwise it may be flat, as in a cube that another camera recorded.
SCENE_FALL = 0.4
LEAST_RMS, LARGEST_RMS = 0.004, 0.05


def allow_for_pixel_gains(channels: Channels, responses: Responses) -> Channels:
    """The channels scaled to unit noise again, if the first shows such gains."""
    if min(channels.known.shape) < 16:
        return channels
    cells = Cells(channels.known.shape)
    fine = cells.radii > FINE_DETAIL
    mixing = responses.mixing(channels.axes[:1], np.ones((1, responses.weights.shape[1])))
    passed = cells.with_edges(cells.information(responses.modes, mixing))[fine].ravel()
    # The field's edges would spread the scene's power over all frequencies.
    taper = np.outer(*(np.sin(np.pi * (np.arange(n) + 0.5) / n) for n in cells.shape))
    tapered = channels.images[:1] * (2 * taper).astype(channels.images.dtype)
    found = cells.moments(to_cosines(tapered))[fine].ravel()
    order, count = np.argsort(passed), max(int(COMPARED_SHARE * len(passed)), 1)
    dim, clear = order[:count], order[5 * count : 7 * count]
    ratio = passed[dim].mean() / (passed[clear].mean() + 1e-300)
    if len(responses.modes.lines):
        ratio *= SCENE_FALL
    floor, scene = np.median(found[dim]), ratio * np.median(found[clear])
    if floor < EXCESS * max(1, scene):
        return channels
    powers = np.mean(channels.images**2, axis=(1, 2), dtype=float)
    variance = min(((floor - scene) / (1 - ratio) - 1) / np.mean(tapered**2), LARGEST_RMS**2)
    if variance < LEAST_RMS**2:
        return channels
    scales = 1 / np.sqrt(1 + variance * powers)
    return replace(
        channels,
        images=channels.images * scales.astype(channels.images.dtype)[:, None, None],
        axes=channels.axes * scales[:, None],
        gain_variance=float(variance),
    )
