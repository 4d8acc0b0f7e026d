"""No light is negative. Each pixel moves, the way it is least sure of, until it hardly has any.

Every channel has unit noise, so the distance between two pixels' channels is what the images would
notice. A pixel therefore keeps its light, and gives up what the codes barely tell, such as how it
is shared between two close lines. Clipping the cube would add light, and raise its rank.
"""

import numpy as np

from krism.threads import in_parallel

# The spectra have errors of their own, so a band may fall below zero by this share of the RMS.
SLACK = 0.1
BANDS_CHECKED = 64
ITERATIONS, RELAXATION = 30, 1.6
PIXELS_AT_ONCE = 2048


def non_negative(sharp: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """The nearest channels to (K, rows, columns) whose cube, under (K, B) spectra, is positive."""
    bands, pixels = spectra.shape[1], sharp.reshape(len(sharp), -1).copy()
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
            SLACK * unit / np.maximum(lengths, 1e-6 * unit),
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
    return pixels.reshape(sharp.shape)
