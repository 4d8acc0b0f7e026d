"""The light on each camera, in photoelectrons, when every part stands still."""

from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse

from krism.diffraction import psf_half_shape
from krism.errors import InputError
from krism.instrument.design import SCENE_TARGET, Design
from krism.instrument.geometry import Affine
from sim_iocs import glass, targets
from sim_iocs.hidden import HiddenErrors, TrueMaps
from sim_iocs.image_plane import BlurredScene, Pupil, SharpScene
from sim_iocs.panel import Panel, Pattern, PixelSums
from sim_iocs.rainbow import FILTER_BLOCKING, FineSpectrum, MaskScatter, Rainbow
from sim_iocs.scenes import Scene, centred

# The exposures that fill the well under a white panel.
SCENE_FILL_S = 0.004
BRIGHTEST_SCENE_FILL_S = 0.001
WHITE_FILL_S = 0.0015
# A new scene keeps the last one's lamp if it is within this factor as bright, so that changes show.
LAMP_LATITUDE = 4.0
INFRARED_BLUR_PX = 1.5


@dataclass(frozen=True)
class View:
    """What is in the beam. `filter_index` is 0 for none; `shift_px` slides the target."""

    pattern: Pattern
    filter_index: int = 0
    target: str = SCENE_TARGET
    shift_px: float = 0.0


class _Modulation(NamedTuple):
    """What a view's pattern does to both paths, for each of the panel's terms."""

    passed: np.ndarray  # (terms, fine wavelengths), in the rainbow plane
    across: np.ndarray | None  # (bands, taps), the blur under the code
    masked: np.ndarray  # (terms, bands), the scene's spectrum under the mask
    coherence: np.ndarray | None


class Light:
    """Renders each path's light on a camera.

    The methods take `seconds`, a number or one for each band: for how long, in effect, the path
    is open. `wander` is the relative error of the panel's retardance at the time.
    """

    def __init__(self, design: Design, errors: HiddenErrors, scene: Scene) -> None:
        self._design, self._errors, self._effects = design, errors, errors.effects
        self._bands_nm = design.optics.wavelengths_nm
        self._margin_px = errors.field_margin_px(design)
        self._fine = FineSpectrum(design)
        self.panel = Panel(design, errors)
        self._overfill_px = max(psf_half_shape(errors.optics(design), design.camera.pixel_um))
        rows, columns = (
            size + 2 * self._margin_px + self._overfill_px for size in scene.field_shape
        )
        reach_px = (rows, columns) if "psf_tails" in self._effects else None
        self._pupil = Pupil(design, errors, self._bands_nm, reach_px)
        self._flat = errors.flat_field(design, self._margin_px).astype(np.float32)
        self._flat *= glass.dust(self._effects, "grating", self._flat.shape, design.camera.pixel_um)
        self._dust = glass.dust(self._effects, "panel", design.panel.shape, design.panel.pixel_um)
        response = errors.response(design, self._fine.wavelengths_nm)
        response *= errors.fringes(design, self._fine.wavelengths_nm)
        filters = [self._fine.transmission(band_pass) for band_pass in errors.filters(design)]
        self._passbands = [response * transmission for transmission in (1.0, *filters)]
        optics = errors.optics(design)
        shift = optics.focal_length_mm / (design.panel.pixel_um * optics.dispersion_um_per_nm)
        self._scatter = MaskScatter(self._fine.wavelengths_nm, shift)
        self.place(TrueMaps(design, errors))
        self._gain = 0.0
        self.set_scene(scene)

    def set_scene(self, scene: Scene) -> None:
        """Look at another scene. The lamp stays as it is, unless that suits the scene badly."""
        spreads = self._pupil.spreads
        lit_as = self._through_lenses(scene.lit_as or scene)
        metered = BlurredScene(lit_as, spreads)
        gain = self._scene_gain(metered)
        if not gain / LAMP_LATITUDE < self._gain < gain * LAMP_LATITUDE:
            self._gain = gain
        self._scene = self._through_lenses(scene) if scene.lit_as else lit_as
        self._lamp = self._calibrated_lamp()
        known = {} if scene.lit_as else {SCENE_TARGET: metered}
        self._target = target = cache(self._make_target)
        self._blurred = cache(lambda name: known.get(name) or BlurredScene(target(name), spreads))
        self._sharp = cache(lambda name: SharpScene(target(name), spreads))
        self._infrared = lru_cache(maxsize=2)(self._draw_infrared)
        self._lit_rows.cache_clear()
        self.modulation.cache_clear()

    def place(self, maps: TrueMaps) -> None:
        """Put the panel and the cameras where the maps say."""
        design = self._design
        self._maps = maps
        self._on_panel = Rainbow(maps, self._fine, maps.rainbow_to_panel, self._dust)
        self._on_camera = Rainbow(
            maps, self._fine, maps.rainbow_to_camera, np.ones(design.camera.shape)
        )
        self._field = _footprints(maps.stop_to_panel, self._flat.shape, design.panel.shape)
        # The footprints of the field's pixels leave slight gaps, and overlap a little.
        cover = self._field.sum(axis=0) * maps.field_to_panel.scale**2
        self._field_cover = (1 / np.maximum(cover, 0.9)).astype(np.float32)
        self._field.data *= self._dust.ravel()[self._field.indices]
        self._over_field = PixelSums(self._field)
        self._states = lru_cache(maxsize=4)(lambda pattern: self.panel.states(pattern.levels))
        self._lit_rows = cache(self._find_lit_rows)
        self.modulation = lru_cache(maxsize=4)(self._modulate)
        for table in ("_aux", "_at_cells"):
            self.__dict__.pop(table, None)

    def prepare(self, target: str) -> None:
        """Build a target's tables, which takes far longer than a frame."""
        self._blurred(target)
        if "pattern_diffraction" in self._effects:
            self._sharp(target)

    def image(self, view: View, seconds: np.ndarray | float, wander: float = 0.0) -> np.ndarray:
        """The main camera's frame of the image under the panel's code."""
        passed, across, _, _ = self.modulation(view)
        colours = self.panel.transmission(self._fine.wavelengths_nm, wander)
        weights = seconds * self._band_weights(view, np.sum(passed * colours, axis=0))
        if across is None:
            image = self._blurred(view.target).image(weights)
        elif (sharp := self._sharp(view.target)).whole:
            image = sharp.image(weights, across)
        else:
            change = sharp.image(weights, across - self._pupil.spreads.across)
            image = self._blurred(view.target).image(weights) + change
        return centred(self._in_field(view, image), self._design.camera.shape)

    def rainbow(self, view: View, seconds: np.ndarray | float, wander: float = 0.0) -> np.ndarray:
        """The main camera's frame of the rainbow under the panel's mask."""
        _, _, masked, coherence = self.modulation(view)
        bands = np.sum(masked * self.panel.transmission(self._bands_nm, wander), axis=0)
        spectrum = self._fine_spectrum(view, bands * seconds) * self._errors.rainbow_throughput
        if coherence is None:
            return self._on_camera.draw(spectrum)
        size = self._on_camera.fft_size
        return self._on_camera.draw_transform(self._scatter.spread(spectrum, coherence, size))

    def infrared(self, view: View, seconds: np.ndarray | float, wander: float = 0.0) -> np.ndarray:
        """The main camera's frame of the light past the waveband, which no polarizer stops.

        So it takes both paths at once, whatever the panel and the rotators do. Filters block it.
        """
        passed = FILTER_BLOCKING if view.filter_index else 1.0
        return self._infrared(view.target, view.shift_px) * np.float32(
            passed * np.ravel(seconds)[-1]
        )

    def _draw_infrared(self, target: str, shift_px: float) -> np.ndarray:
        view = View(Pattern(np.zeros(0)), 0, target, shift_px)
        weights, blurred = self._band_weights(view, 1.0), self._blurred(target)
        # A scene is much like its red end there, but out of focus.
        red_end = (self._bands_nm / self._bands_nm[-1]) ** 30
        visible, red = self._in_field(view, blurred.image(np.array([weights, red_end])))
        light = self._effects.size("infrared") * visible.sum(dtype=float)
        image = ndimage.gaussian_filter(red, INFRARED_BLUR_PX) * (light / (red.sum() or 1))
        rainbow = (
            self._on_camera.draw_infrared(self._bands_nm[-1]) * self._errors.rainbow_throughput
        )
        return (centred(image, self._design.camera.shape) + light * rainbow).astype(np.float32)

    def aux_rainbow(
        self, view: View, seconds: np.ndarray | float, wander: float = 0.0
    ) -> np.ndarray:
        """The auxiliary camera's frame of the rainbow, which the image's path puts on the panel."""
        bands = self._blurred(view.target).spectrum(_slid(self._flat, -view.shift_px))
        colours = self.panel.transmission(self._fine.wavelengths_nm, wander)
        spectra = self._fine_spectrum(view, bands * seconds) * colours
        return self._through_panel(view, self._on_panel.draw_each(spectra))

    def aux_image(self, view: View, seconds: np.ndarray | float, wander: float = 0.0) -> np.ndarray:
        """The auxiliary camera's frame of the image, which the other path puts on the panel."""
        weights = self._band_weights(view, 1.0) * self.panel.transmission(self._bands_nm, wander)
        images = self._in_field(view, self._blurred(view.target).image(weights * seconds))
        on_panel = self._field.T @ np.ascontiguousarray(images.reshape(len(images), -1).T)
        return self._through_panel(view, on_panel, self._field_cover)

    def _through_panel(
        self, view: View, light: np.ndarray, cover: np.ndarray | float = 1.0
    ) -> np.ndarray:
        terms = np.ascontiguousarray(self.panel.terms[:, : self.panel.intensity_terms])
        passed = np.einsum("pk,pk->p", light, terms.take(self._states(view.pattern), axis=0))
        return (self._aux @ (passed * cover)).reshape(self._design.aux_camera.shape)

    def _modulate(self, view: View) -> _Modulation:
        states, count = self._states(view.pattern), self.panel.intensity_terms
        code = self._on_panel.sums(states, self.panel.terms)
        across = coherence = None
        if "pattern_diffraction" in self._effects:
            means = (self._at_cells @ code.T).reshape(*self._pupil.cells_nm.shape, -1)
            across = self._pupil.shaded(self._amplitude(means, self._bands_nm))
        masks = self._over_field(states, self.panel.terms[:, :count])
        masks *= self._flat.ravel()
        masks = _slid(masks.reshape(count, *self._flat.shape), -view.shift_px)
        if "mask_diffraction" in self._effects:
            window, light = self._lit_rows(view.target)
            terms = self.panel.terms.take(
                states.reshape(self._design.panel.shape)[window].ravel(), 0
            )
            amplitude = self._amplitude(terms[None], self._scatter.colours_nm)
            coherence = self._scatter.coherence(amplitude.reshape(-1, *light.shape), light)
        masked = self._blurred(view.target).spectrum(masks)
        return _Modulation(self._on_panel.passed(code[:count]), across, masked, coherence)

    def _amplitude(self, terms: np.ndarray, wavelengths_nm: np.ndarray) -> np.ndarray:
        """(wavelengths, places) what the panel passes, from terms (wavelengths or 1, places, k)."""

        def summed(colours: np.ndarray) -> np.ndarray:
            return (terms[..., : len(colours)] @ colours.T[..., None].astype(np.float32))[..., 0]

        size = np.sqrt(np.maximum(summed(self.panel.transmission(wavelengths_nm)), 1e-12))
        if (colours := self.panel.amplitude(wavelengths_nm)) is None:
            return size
        real, imaginary = summed(colours.real), summed(colours.imag)
        size /= np.maximum(np.sqrt(real**2 + imaginary**2), 1e-12)
        return real * size + 1j * (imaginary * size)

    def _find_lit_rows(self, target: str) -> tuple[tuple[np.ndarray, slice], np.ndarray]:
        """A sample of the panel's rows under a target's image, and the light along each."""
        image = self._blurred(target).image(self._fine.from_bands.T @ self._passbands[0])
        light = self._field.T @ np.maximum(image * self._flat, 0).ravel() * self._field_cover
        light = light.reshape(self._design.panel.shape)
        rows, columns = self._scatter.sample_rows(light.sum(axis=1)), light.any(axis=0)
        lit = slice(columns.argmax(), len(columns) - columns[::-1].argmax())
        sampled = light[rows, lit]
        return (rows, lit), sampled / np.maximum(sampled.sum(axis=1, keepdims=True), 1e-30)

    def _band_weights(self, view: View, passed: np.ndarray | float) -> np.ndarray:
        return self._fine.from_bands.T @ (self._gain * passed * self._passbands[view.filter_index])

    def _in_field(self, view: View, image: np.ndarray) -> np.ndarray:
        return _slid(image, view.shift_px) * self._flat

    def _fine_spectrum(self, view: View, bands: np.ndarray) -> np.ndarray:
        return (self._fine.from_bands @ bands) * self._gain * self._passbands[view.filter_index]

    def _make_target(self, name: str) -> Scene:
        if name == SCENE_TARGET:
            return self._scene
        lamp = self._scene.illuminant if name == targets.REFERENCE_TARGET else self._lamp
        target = targets.target(name, lamp, self._design, self._errors, self._overfill_px)
        return target if np.ptp(target.images) == 0 else glass.through_lenses(target, self._effects)

    def _through_lenses(self, scene: Scene) -> Scene:
        return glass.through_lenses(scene.widened(self._margin_px), self._effects)

    def _scene_gain(self, scene: BlurredScene) -> float:
        """The experimenter's choice of lamp: image and rainbow straddle a convenient exposure."""
        passband = self._passbands[0]
        image = scene.image(self._fine.from_bands.T @ passband) * self._flat
        spectrum = (self._fine.from_bands @ scene.spectrum(self._flat)) * passband
        image_peak, rainbow_peak = float(image.max()), float(self._on_camera.draw(spectrum).max())
        if not 0 < image_peak < np.inf:
            raise InputError("the scene has no light in the waveband; choose another scene")
        full_well_e = self._design.camera.full_well_e
        balanced = full_well_e / SCENE_FILL_S / np.sqrt(image_peak * rainbow_peak)
        return min(balanced, full_well_e / BRIGHTEST_SCENE_FILL_S / max(image_peak, rainbow_peak))

    def _calibrated_lamp(self) -> np.ndarray:
        """The calibrated lamp, in the scene's units."""
        spectrum = targets.lamp_spectrum(self._design)
        rate = self._gain * (self._fine.from_bands @ spectrum) @ self._passbands[0]
        return spectrum * self._design.camera.full_well_e / WHITE_FILL_S / (rate or 1)

    @cached_property
    def _at_cells(self) -> sparse.csr_array:
        return self._on_panel.means_at(self._pupil.cells_nm.ravel())

    @cached_property
    def _aux(self) -> sparse.csr_array:
        """Sums the panel's light over each pixel of the auxiliary camera."""
        to_panel = self._maps.panel_to_aux.inverse()
        means = _footprints(to_panel, self._design.aux_camera.shape, self._design.panel.shape)
        return means * np.float32(to_panel.scale**2)


def _footprints(
    to_panel: Affine, shape: tuple[int, ...], panel_shape: tuple[int, int]
) -> sparse.csr_array:
    """(pixels, the panel's pixels): the share of a square of the right area on each of those."""
    half, axes = np.float32(to_panel.scale / 2), []
    for centres, size in zip(to_panel.grid(shape), panel_shape, strict=True):
        low, high = (centres.reshape(-1, 1).astype(np.float32) + side for side in (-half, half))
        cells = np.rint(low) + np.arange(int(2 * half) + 2, dtype=np.float32)
        overlaps = np.maximum(np.minimum(high, cells + 0.5) - np.maximum(low, cells - 0.5), 0)
        inside = np.clip(cells, 0, size - 1)
        axes.append((inside.astype(np.int32), overlaps * (inside == cells) / (2 * half)))
    (rows, down), (columns, across) = axes
    shares = down[:, :, None] * across[:, None]
    indices = rows[:, :, None] * panel_shape[1] + columns[:, None]
    starts = np.arange(0, shares.size + 1, shares[0].size, dtype=np.int32)
    pixels = (len(shares), panel_shape[0] * panel_shape[1])
    matrix = sparse.csr_array((shares.ravel(), indices.ravel(), starts), shape=pixels)
    matrix.eliminate_zeros()
    return matrix


def _slid(images: np.ndarray, shift_px: float) -> np.ndarray:
    if not shift_px:
        return images
    shift = (*[0] * (images.ndim - 1), shift_px)
    return ndimage.shift(images, shift, order=1, mode="grid-constant")
