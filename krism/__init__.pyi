from . import aperture
from .acquisition import acquire
from .cube import LowRankCube
from .errors import KrismError, KrismWarning
from .files.certificates import inspect_certificate, read_certificate
from .files.cubes import read_cube
from .files.results import read_result
from .files.spectra import read_spectrum
from .metrics import psnr, reconstruction_snr, sam
from .model.frames import Bench, Frame, Request
from .model.optics import Optics
from .model.panel_colour import PanelColour
from .model.pupil import Pupil
from .questions.algorithms import linear_operator
from .questions.filters import measure_image
from .questions.materials import classify
from .questions.regions import measure_spectrum
from .reconstruction import reconstruct

__all__ = [
    "Bench",
    "Frame",
    "KrismError",
    "KrismWarning",
    "LowRankCube",
    "Optics",
    "PanelColour",
    "Pupil",
    "Request",
    "acquire",
    "aperture",
    "classify",
    "inspect_certificate",
    "linear_operator",
    "measure_image",
    "measure_spectrum",
    "psnr",
    "read_certificate",
    "read_cube",
    "read_result",
    "read_spectrum",
    "reconstruct",
    "reconstruction_snr",
    "sam",
]
