"""Where the light really falls, in the coordinates and under the names of a `Calibration`."""

from dataclasses import dataclass

import numpy as np

from krism.instrument.design import CameraDesign, Design, PanelDesign
from krism.instrument.geometry import Affine, centre
from sim_iocs.hidden import HiddenErrors


@dataclass(frozen=True)
class TrueMaps:
    """`knock_px` moves the panel along its rows, by so many camera pixels."""

    design: Design
    errors: HiddenErrors
    knock_px: float = 0.0

    @property
    def field_to_panel(self) -> Affine:
        corner = [part.start for part in self.design.field]
        in_camera = Affine.through(np.eye(2), (0, 0), corner)
        from_axis = in_camera.then(_from_axis(self.design.camera).inverse())
        return from_axis.then(self.errors.field_on_panel.affine).then(self._panel)

    @property
    def rainbow_to_panel(self) -> Affine:
        optics = self.design.optics
        size_um = np.diag([1000 * optics.aperture_height_mm, self.dispersion_um_per_nm])
        from_axis = Affine.through(size_um, (0, (optics.min_nm + optics.max_nm) / 2), (0, 0))
        return from_axis.then(self.errors.rainbow_on_panel.affine).then(self._panel)

    @property
    def rainbow_to_camera(self) -> Affine:
        from_axis = self.rainbow_to_panel.then(self._panel.inverse())
        camera = _from_axis(self.design.camera)
        return from_axis.then(self.errors.rainbow_on_camera.affine).then(camera)

    @property
    def panel_to_aux(self) -> Affine:
        aux, panel = self.design.aux_camera, self.design.panel
        zoom = self.design.calibration.aux_fill * min(np.divide(aux.shape, panel.shape))
        lens = Affine.through(zoom * aux.pixel_um / panel.pixel_um * np.eye(2), (0, 0), (0, 0))
        from_axis = self._panel.inverse().then(lens)
        return from_axis.then(self.errors.panel_on_aux.affine).then(_from_axis(aux))

    @property
    def dispersion_um_per_nm(self) -> float:
        return self.errors.optics(self.design).dispersion_um_per_nm

    @property
    def _panel(self) -> Affine:
        return _from_axis(self.design.panel, self.knock_px * self.design.camera.pixel_um)


def _from_axis(part: CameraDesign | PanelDesign, moved_um: float = 0.0) -> Affine:
    """From micrometres off the optical axis to a part's pixels."""
    return Affine.through(np.eye(2) / part.pixel_um, (0, moved_um), centre(part.shape))
