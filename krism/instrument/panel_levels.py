"""From a code or a mask to the panel's levels, and from levels to what they really show."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy  # it loads scipy.sparse on first use, so that a run need not wait for that to start

from krism.errors import InputError
from krism.instrument import geometry
from krism.instrument.calibration import Calibration
from krism.model.frames import Product

_TABLE_SIZE = 4096
_STEPS_PER_SAMPLE = 16
# Levels hardly change along the aperture's bars, so a few of the rows tell the code.
_PROBED_ROWS = 8


class Display:
    """The panel under a calibration. Each table is built when it is first needed.

    Masks are dimmed where the field is bright, so that spectra see the same even scene as the
    images, from which the vignetting is divided out.

    Attributes:
        flat: (rows, columns) the vignetting.
        mask_scale: The share of the light that a mask of ones passes, after that dimming.
        mask_gain: (rows, columns) a mask's value over the panel's own, which that dimming sets.
    """

    def __init__(self, calibration: Calibration) -> None:
        self._known = calibration
        values, levels = calibration.level_values, calibration.pattern_levels
        midpoints = (values[levels[1:]] + values[levels[:-1]]) / 2
        self._level_of = levels[np.searchsorted(midpoints, np.linspace(0, 1, _TABLE_SIZE))]
        self._level_of = self._level_of.astype(np.uint8)
        # For each level: its value in a pattern, and then its amount of each colour term.
        self._terms_of = values[None].astype(np.float32)
        if (panel := calibration.panel_colour) is not None:
            amounts = panel.amounts(
                values, calibration.transmission / calibration.white_transmission
            )
            self._terms_of = np.vstack([values, amounts.T], dtype=np.float32)

        gain = 1.0 if calibration.panel_flat is None else float(calibration.panel_flat.max())
        self._most_value = self._terms_of[0].max() * gain
        self.flat, self.mask_gain, self.mask_scale = calibration.mask_dimming

    def prepare(self, product: Product, patterns: bool) -> None:
        """Build the tables that `shown` needs for a product, and with `patterns`, `levels` too."""
        if product == "image":
            _ = patterns and self._code_pixels, self._code_reader
        else:
            _ = self._mask_means, patterns and self._mask_pixels

    def levels(self, product: Product, pattern: np.ndarray) -> np.ndarray:
        """The panel's uint8 levels for a code or a mask in 0..1. The rest of it is black."""
        known = self._known
        shape = known.samples_nm.shape if product == "image" else known.shape
        if np.shape(pattern) != shape:
            raise InputError(f"a pattern for the {product} must be {shape}, not {pattern.shape}")
        if not np.isfinite(pattern).all():
            raise InputError(f"the pattern for the {product} holds NaN or infinity")
        if product == "image":
            steps, repeats = self._code_pixels
            return self._nearest_levels(self._spread @ pattern).take(steps).repeat(repeats, axis=0)
        box, sources = self._mask_pixels
        wanted = np.divide(pattern, self.mask_gain, dtype=np.float32).ravel()
        levels = np.full(known.design.panel.shape, self._level_of[0])
        levels[box] = self._nearest_levels(wanted).take(sources)
        return levels

    def _nearest_levels(self, values: np.ndarray) -> np.ndarray:
        """With black after the last, for the pixels that show none of them."""
        entries = (np.clip(values, 0, 1) * (_TABLE_SIZE - 1) + 0.5).astype(np.intp)
        return np.append(self._level_of.take(entries), self._level_of[0])

    def shown(self, product: Product, levels: np.ndarray) -> np.ndarray:
        """(1 + K, *pattern's shape): the code or mask that levels apply, and its colour terms."""
        if product == "image":
            probes, gather, unmix = self._code_reader
            passed = self._terms_of.take(levels.ravel().take(probes), axis=1)
            terms = np.array([gather @ term for term in passed], dtype=float) @ unmix
            # Where few pixels lie under a sample, the fit may overshoot.
            terms[0] = np.clip(terms[0], 0, self._most_value)
            return terms
        box, means = self._mask_means
        boxed = levels[box].astype(np.intp).ravel()
        terms = np.array([means @ table.take(boxed, mode="clip") for table in self._terms_of])
        return terms.reshape(-1, *self.flat.shape) * self.mask_gain

    def _field_box(self) -> tuple[tuple[slice, slice], tuple[int, int], geometry.Affine]:
        """The part of the panel that holds the field, its shape, and the map into it."""
        known = self._known
        nodes = np.meshgrid(*(np.linspace(-2, size + 1, 9) for size in known.shape))
        points = known.field_to_panel(np.stack(nodes, axis=-1)).reshape(-1, 2)
        panel = np.array(known.design.panel.shape)
        low = np.clip(points.min(axis=0) - 2, 0, panel - 1).astype(int)
        high = np.clip(points.max(axis=0) + 3, low + 1, panel).astype(int)
        box = (slice(low[0], high[0]), slice(low[1], high[1]))
        return box, tuple(high - low), geometry.Affine.through(np.eye(2), low, (0, 0))

    @cached_property
    def _mask_pixels(self) -> tuple[tuple[slice, slice], np.ndarray]:
        box, shape, to_box = self._field_box()
        to_field = self._known.field_to_panel.then(to_box).inverse()
        return box, geometry.nearest_pixels(to_field, shape, self._known.shape)

    @cached_property
    def _mask_means(self) -> tuple[tuple[slice, slice], scipy.sparse.csr_array]:
        box, shape, to_box = self._field_box()
        known = self._known
        return box, geometry.footprint_means(known.field_to_panel.then(to_box), known.shape, shape)

    @cached_property
    def _spread(self) -> scipy.sparse.csr_array:
        """From a code to fine steps of wavelength, of which each panel pixel shows one."""
        known, samples = self._known, len(self._known.samples_nm)
        soft = known.code_edge_nm / known.band_nm
        positions = (np.arange(samples * _STEPS_PER_SAMPLE)[:, None] + 0.5) / _STEPS_PER_SAMPLE
        reach = int(np.ceil(soft / 2))
        edges = positions.astype(int) + np.arange(-reach, reach + 2)
        beyond = np.clip((positions - edges) / soft + 0.5, 0, 1)
        beyond[edges <= 0], beyond[edges >= samples] = 1, 0
        steps = np.broadcast_to(np.arange(len(edges))[:, None], edges[:, 1:].shape)
        places = (steps.ravel(), np.clip(edges[:, :-1], 0, samples - 1).ravel())
        spread = scipy.sparse.csr_array(
            (-np.diff(beyond).ravel(), places), shape=(len(edges), samples)
        )
        spread.eliminate_zeros()
        return spread

    def _steps(self, rows: np.ndarray) -> np.ndarray:
        """The step of `_spread` under each pixel of some rows, or the one past its last."""
        known, count = self._known, self._spread.shape[0]
        columns = np.arange(known.design.panel.columns, dtype=np.float32)
        steps = known.rainbow_to_panel.inverse().coordinate(1, rows.astype(np.float32), columns)
        steps -= np.float32(known.samples_nm[0] - known.band_nm / 2)
        steps *= np.float32(_STEPS_PER_SAMPLE / known.band_nm)
        steps[(steps < 0) | (steps >= count)] = count
        return steps.astype(np.intp)

    @cached_property
    def _code_pixels(self) -> tuple[np.ndarray, np.ndarray]:
        """The steps along one row of each run of rows that are alike, and the runs' lengths."""
        steps = self._steps(np.arange(self._known.design.panel.rows))
        firsts = np.flatnonzero(np.r_[True, np.any(steps[1:] != steps[:-1], axis=1)])
        return steps[firsts], np.diff(firsts, append=len(steps))

    @cached_property
    def _code_reader(self) -> tuple[np.ndarray, scipy.sparse.csr_array, np.ndarray]:
        """The least-squares fit of a code to some pixels. A sample off the panel gets zero."""
        known, panel = self._known, self._known.design.panel
        rows, columns = np.arange(0, panel.rows, _PROBED_ROWS), np.arange(panel.columns)
        height = known.rainbow_to_panel.inverse().coordinate(0, rows * 1.0, columns)
        steps = self._steps(rows)
        down, across = np.nonzero((np.abs(height) <= 0.5) & (steps < self._spread.shape[0]))
        probed = self._spread[steps[down, across]]
        gram = (probed.T @ probed).toarray()
        unmix = np.linalg.inv(gram + 1e-7 * max(gram.max(), 1) * np.eye(len(gram)))
        if known.panel_flat is not None:
            gains = geometry.enlarge(known.panel_flat, panel.shape, rows)[down, across]
            probed.data *= np.repeat(gains, np.diff(probed.indptr))
        gather = probed.T.tocsr()
        return rows[down] * panel.columns + across, gather, unmix
