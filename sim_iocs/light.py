"""The light on each camera, in photoelectrons a second, when every part stands still."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import ndimage, sparse

from krism.errors import InputError
from krism.instrument.design import SCENE_TARGET, Design
from krism.instrument.geometry import footprint_means
from sim_iocs import targets
from sim_iocs.hidden import HiddenErrors
from sim_iocs.image_plane import Blur, BlurredScene, SharpScene
from sim_iocs.maps import TrueMaps
from sim_iocs.rainbow import FineSpectrum, Rainbow
from sim_iocs.scenes import Scene

# The exposures that fill the well under a white panel.
SCENE_FILL_S = 0.004
BRIGHTEST_SCENE_FILL_S = 0.001
WHITE_FILL_S = 0.0015


class Pattern:
    """Levels on the panel. Two are the same only if they are one object, which is quick to tell."""

    def __init__(self, levels: np.ndarray) -> None:
        self.levels = levels


@dataclass(frozen=True)
class View:
    """What is in the beam. `filter_index` is 0 for none; `shift_px` slides the target."""

    pattern: Pattern
    filter_index: int = 0
    target: str = SCENE_TARGET
    shift_px: float = 0.0


class Light:
    """Each result is a whole frame, for one path fully open."""

    def __init__(
        self, design: Design, errors: HiddenErrors, scene: Scene, pattern_diffraction: bool
    ) -> None:
        self._pattern_diffraction = pattern_diffraction
        self._design, self._errors, self._scene = design, errors, scene
        self._fine = FineSpectrum(design)
        self._blur = Blur.of(design, errors, design.optics.wavelengths_nm)
        self._grey = errors.transmission(design).astype(np.float32)
        self._flat = errors.flat_field(design).astype(np.float32)
        response = errors.response(design, self._fine.wavelengths_nm)
        filters = [self._fine.transmission(band_pass) for band_pass in design.calibration.filters]
        self._passbands = [response * transmission for transmission in (1.0, *filters)]
        self._blurred = cache(lambda name: BlurredScene(self._target(name), self._blur))
        self._sharp = cache(lambda name: SharpScene(self._target(name), self._blur))
        self.place(TrueMaps(design, errors))
        self._gain = self._scene_gain()
        self._lamp = self._calibrated_lamp()

    def place(self, maps: TrueMaps) -> None:
        design = self._design
        self._maps = maps
        self._on_panel = Rainbow(maps, self._fine, maps.rainbow_to_panel, design.panel.shape)
        self._on_camera = Rainbow(maps, self._fine, maps.rainbow_to_camera, design.camera.shape)
        self._field = footprint_means(
            maps.field_to_panel, self._scene.field_shape, design.panel.shape
        )
        for table in ("_aux", "_field_cover"):
            self.__dict__.pop(table, None)

    def on_camera(self, view: View) -> tuple[np.ndarray, np.ndarray]:
        """The image under the panel's code, and the rainbow under its mask."""
        transmission = self._grey.take(view.pattern.levels)
        image = np.zeros(self._design.camera.shape, dtype=np.float32)
        image[self._design.field] = self._coded_image(view, transmission)
        mask = (self._field @ transmission.ravel()).reshape(self._flat.shape)
        spectrum = self._spectrum(view, mask) * self._errors.rainbow_throughput
        return image, self._on_camera.draw(spectrum)

    def on_aux(self, view: View) -> tuple[np.ndarray, np.ndarray]:
        """The panel as the image's path lights it, with the rainbow, and as the other path does."""
        transmission = self._grey.take(view.pattern.levels).ravel()
        rainbow = self._on_panel.draw(self._spectrum(view, 1.0)).ravel()
        whole = self._blurred(view.target).image(self._band_weights(view, 1.0))
        image = (self._field.T @ self._in_field(view, whole).ravel()) * self._field_cover
        first, second = (
            (self._aux @ (light * transmission)).reshape(self._design.aux_camera.shape)
            for light in (rainbow, image)
        )
        return first, second

    def _coded_image(self, view: View, transmission: np.ndarray) -> np.ndarray:
        weights = self._band_weights(view, self._on_panel.passed(transmission))
        if not self._pattern_diffraction:
            return self._in_field(view, self._blurred(view.target).image(weights))
        code = self._on_panel.code(transmission)
        blur = Blur.of(self._design, self._errors, self._design.optics.wavelengths_nm, code)
        return self._in_field(view, self._sharp(view.target).image(weights, blur))

    def _band_weights(self, view: View, passed: np.ndarray | float) -> np.ndarray:
        return self._fine.from_bands.T @ (self._gain * passed * self._passbands[view.filter_index])

    def _in_field(self, view: View, image: np.ndarray) -> np.ndarray:
        return _slid(image, view.shift_px) * self._flat

    def _spectrum(self, view: View, mask: np.ndarray | float) -> np.ndarray:
        bands = self._blurred(view.target).spectrum(_slid(mask * self._flat, -view.shift_px))
        return (self._fine.from_bands @ bands) * self._gain * self._passbands[view.filter_index]

    def _target(self, name: str) -> Scene:
        if name == SCENE_TARGET:
            return self._scene
        lamp = self._scene.illuminant if name == targets.REFERENCE_TARGET else self._lamp
        return targets.target(name, lamp, self._design, self._errors, max(self._blur.reach_px))

    def _scene_gain(self) -> float:
        """The experimenter's choice of lamp: image and rainbow straddle a convenient exposure."""
        scene, passband = self._blurred(SCENE_TARGET), self._passbands[0]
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
    def _aux(self) -> sparse.csr_array:
        """Sums the panel's light over each pixel of the auxiliary camera."""
        to_panel = self._maps.panel_to_aux.inverse()
        means = footprint_means(to_panel, self._design.aux_camera.shape, self._design.panel.shape)
        means.eliminate_zeros()
        return means * np.float32(to_panel.scale**2)

    @cached_property
    def _field_cover(self) -> np.ndarray:
        """Evens out the slight gaps and overlaps between the footprints of the field's pixels."""
        cover = self._field.sum(axis=0) * self._maps.field_to_panel.scale**2
        return (1 / np.maximum(cover, 0.9)).astype(np.float32)


def _slid(image: np.ndarray, shift_px: float) -> np.ndarray:
    return ndimage.shift(image, (0, shift_px), order=1, mode="grid-constant") if shift_px else image
