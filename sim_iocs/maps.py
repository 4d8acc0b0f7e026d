"""Where the light really falls, in the coordinates and under the names of a `Calibration`."""

from dataclasses import dataclass

import numpy as np

from krism.instrument.design import CameraDesign, Design, PanelDesign
from krism.instrument.geometry import Affine, centre
from sim_iocs.effects import PAPER_ROWS
from sim_iocs.hidden import HiddenErrors


@dataclass(frozen=True, eq=False)
class _Distorted(Affine):
    """An affine map, after radial distortion about the centre of an array."""

    per_px2: float = 0.0

    def grid(self, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        middle = centre(shape)
        mapped = self(_distort(np.moveaxis(np.indices(shape), 0, -1), middle, self.per_px2))
        return mapped[..., 0], mapped[..., 1]


@dataclass(frozen=True)
class TrueMaps:
    """`knock_px` moves the panel along its rows, by so many camera pixels."""

    design: Design
    errors: HiddenErrors
    knock_px: float = 0.0

    @property
    def field_to_panel(self) -> Affine:
        """From the result's pixels to the panel's, near the axis, where nothing distorts."""
        corner = [part.start for part in self.design.field]
        in_camera = Affine.through(np.eye(2), (0, 0), corner)
        from_axis = in_camera.then(_from_axis(self.design.camera).inverse())
        return from_axis.then(self.errors.field_on_panel.affine).then(self._panel)

    @property
    def stop_to_panel(self) -> Affine:
        """From the pixels within the field stop to the panel's. Its `grid` has the distortion."""
        margin = self.errors.field_margin_px(self.design)
        affine = Affine.through(np.eye(2), (margin, margin), (0, 0)).then(self.field_to_panel)
        return _Distorted(affine.matrix, self._per_px2) if self._per_px2 else affine

    def distorted(self, points: np.ndarray) -> np.ndarray:
        """Where pixels (..., 2) of the result really lie on the panel."""
        middle = centre((self.design.optics.rows, self.design.optics.columns))
        return self.field_to_panel(_distort(points, middle, self._per_px2))

    def straightened(self, height: np.ndarray, nm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The wavelength that falls where a straight rainbow has `nm`, and its rate of change.

        A line is bowed over the rainbow's height, and the dispersion changes along its length.
        """
        optics, effects = self.design.optics, self.errors.effects
        bow_nm, curve_nm = (effects.signed("rainbow_curvature", part) for part in ("bow", "curve"))
        half_nm = (optics.max_nm - optics.min_nm) / 2
        along = (nm - optics.min_nm) / half_nm - 1
        shift_nm = bow_nm * (4 * height**2 - 1 / 3) + curve_nm * (along**2 - 1 / 3)
        return nm + shift_nm, 1 + 2 * curve_nm * along / half_nm

    @property
    def rainbow_to_panel(self) -> Affine:
        """From (height, nm) to the panel's pixels."""
        optics = self.design.optics
        size_um = np.diag([1000 * optics.aperture_height_mm, self.dispersion_um_per_nm])
        from_axis = Affine.through(size_um, (0, (optics.min_nm + optics.max_nm) / 2), (0, 0))
        return from_axis.then(self.errors.rainbow_on_panel.affine).then(self._panel)

    @property
    def rainbow_to_camera(self) -> Affine:
        """From (height, nm) to the main camera's pixels."""
        from_axis = self.rainbow_to_panel.then(self._panel.inverse())
        camera = _from_axis(self.design.camera)
        return from_axis.then(self.errors.rainbow_on_camera.affine).then(camera)

    @property
    def panel_to_aux(self) -> Affine:
        """From the panel's pixels to the auxiliary camera's."""
        aux, panel = self.design.aux_camera, self.design.panel
        zoom = self.design.calibration.aux_fill * min(np.divide(aux.shape, panel.shape))
        lens = Affine.through(zoom * aux.pixel_um / panel.pixel_um * np.eye(2), (0, 0), (0, 0))
        from_axis = self._panel.inverse().then(lens)
        return from_axis.then(self.errors.panel_on_aux.affine).then(_from_axis(aux))

    @property
    def dispersion_um_per_nm(self) -> float:
        """The true dispersion in the rainbow plane."""
        return self.errors.optics(self.design).dispersion_um_per_nm

    @property
    def _per_px2(self) -> float:
        optics = self.design.optics
        corner_px = self.errors.effects.signed("distortion") * min(optics.rows / PAPER_ROWS, 1)
        return corner_px / (np.hypot(optics.rows, optics.columns) / 2) ** 3

    @property
    def _panel(self) -> Affine:
        return _from_axis(self.design.panel, self.knock_px * self.design.camera.pixel_um)


def _distort(points: np.ndarray, middle: np.ndarray, per_px2: float) -> np.ndarray:
    offsets = points - middle
    return points + offsets * per_px2 * np.sum(offsets**2, axis=-1, keepdims=True)


def _from_axis(part: CameraDesign | PanelDesign, moved_um: float = 0.0) -> Affine:
    """From micrometres off the optical axis to a part's pixels."""
    return Affine.through(np.eye(2) / part.pixel_um, (0, moved_um), centre(part.shape))
