"""No light is negative. Each pixel moves, the way it is least sure of, until it hardly has any.

Every channel has unit noise, so the distance between two pixels' channels is what the images would
notice. A pixel therefore keeps its light, and gives up what the codes barely tell, such as how it
is shared between two close lines. Clipping the cube would add light, and raise its rank.

Too few components make a narrow line ring. Moving along those alone would widen the line, so a cube
that rings gets further spectra, which no frame has shown, and its pixels may move along them too.
"""

import numpy as np

from krism.estimators.gaussian.spectra import envelope, smooth_kernel
from krism.threads import in_parallel

# The spectra have errors of their own, so a band may fall below zero by this share of the RMS.
# With further spectra to move along, it has less excuse.
SLACK, TIGHT_SLACK = 0.1, 0.03
BANDS_CHECKED = 64
ITERATIONS, RELAXATION = 30, 1.6
PIXELS_AT_ONCE = 2048
# A cube rings as far as its negative values pass this share of its RMS.
RINGING = 0.03
# How many further spectra it gets, and the most that they may hold of its RMS.
UNSEEN_SPECTRA, MOST_UNSEEN = 12, 0.15


def unseen_spectra(sharp: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """(J, B) the smoothest that a cube lacks, at the size of its ringing. Most cubes get none."""
    sample = sharp.reshape(len(sharp), -1)[:, :: 2 * (sharp[0].size // 4000) + 1].T @ spectra
    size = np.linalg.norm(sample)
    ringing = np.linalg.norm(np.minimum(sample, 0)) - RINGING * size
    powers, axes = np.linalg.eigh(sample.T @ sample)
    known = axes[:, powers > 1e-4 * powers[-1]]
    if ringing <= 0 or known.shape[1] + UNSEEN_SPECTRA > len(known):
        return spectra[:0]
    lamp = envelope(np.linalg.norm(sample, axis=0))
    kernel = lamp[:, None] * smooth_kernel(np.ones(len(lamp)), 0.02) * lamp
    kernel -= kernel @ known @ np.linalg.solve(known.T @ kernel @ known, known.T @ kernel)
    powers, axes = (part[..., -UNSEEN_SPECTRA:] for part in np.linalg.eigh(kernel))
    return (axes * np.sqrt(powers / powers.sum() / len(sample))).T * min(
        3 * ringing, MOST_UNSEEN * size
    )


def non_negative(sharp: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """The nearest channels to (K, rows, columns) whose cube, under the spectra, is positive.

    Any spectra beyond the first K get channels too, which start at zero.
    """
    bands, count = spectra.shape[1], len(sharp)
    sharp = np.pad(sharp, ((0, len(spectra) - count), (0, 0), (0, 0)))
    pixels = sharp.reshape(len(sharp), -1)
    ends = bands // 32  # the outer bands ring, whatever the pixel
    checked = spectra[:, ends : bands - ends : -(-bands // BANDS_CHECKED)].T
    lengths = np.linalg.norm(checked, axis=1, keepdims=True) + 1e-300
    unit = lengths.max()
    normals = checked / lengths
    to_move = np.linalg.solve(np.eye(len(sharp)) + normals.T @ normals, normals.T)
    normals, to_move, slack, gram = (
        matrix.astype(sharp.dtype)
        for matrix in (
            *(normals, to_move),
            (SLACK if len(spectra) == count else TIGHT_SLACK)
            * unit
            / np.maximum(lengths, 1e-6 * unit),
            (spectra / unit) @ (spectra / unit).T / bands,
        )
    )

    def project(first: int) -> None:
        """ADMM, for the shortest move that lifts every band by its shortfall."""
        some = pixels[:, first : first + PIXELS_AT_ONCE]
        rms = np.sqrt(np.maximum(np.sum(gram @ some * some, axis=0), 0))
        shortfalls = -slack * rms - normals @ some
        is_negative = (shortfalls > 0).any(axis=0)
        shortfalls = shortfalls[:, is_negative]
        state = np.zeros_like(shortfalls)
        for _ in range(ITERATIONS):
            lifts = np.maximum(state, shortfalls)
            move = to_move @ (2 * lifts - state)
            state += RELAXATION * (normals @ move - lifts)
        some[:, is_negative] += move

    in_parallel(project, range(0, pixels.shape[1], PIXELS_AT_ONCE))
    return sharp
