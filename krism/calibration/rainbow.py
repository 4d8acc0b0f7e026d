"""The rainbow step: the aperture's code, and where each wavelength lies on camera and panel.

The main camera sees the rainbow on the spectrum's path. On the image's path it lies on the panel,
where the auxiliary camera sees it.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.optimize import least_squares
from scipy.special import ndtr

from krism.calibration.outcome import Finding, Fit, StepFailed
from krism.calibration.recording import CAMERA_LABELS, Recording
from krism.instrument.calibration import Aperture, Calibration
from krism.instrument.design import Design, Filter
from krism.instrument.geometry import Affine, SmoothMap
from krism.instrument.reduction import Reducer
from krism.instrument.shots import Shots

_BINS_PER_PX = 4
_MARGIN_PX = 12
# The rows that are fitted. The bars' ends are ragged where the aperture is turned.
_INNER_HEIGHT = 0.8

SIGMA_PER_FWHM = 1 / np.sqrt(8 * np.log(2))
PATHS = {"camera": "spectrum", "aux_camera": "image"}

# A bow or a curve of less than this is left out of the map.
_LEAST_BEND_NM = 0.1
_MOST_CURVE_NM = 5.0
_MOST_BAR_RESIDUAL = 0.12
_WRONG_FILTER = "check that each filter is the one that the profile lists for its slot"


@dataclass(frozen=True, eq=False)
class Bars:
    """A fit to a `LineImage`, in its columns. `bits` run from left to right, with a mean of 1."""

    column: float
    bit_px: float
    blur_px: float
    bits: np.ndarray
    residual: float
    model: np.ndarray


@dataclass(frozen=True, eq=False)
class LineImage:
    """The bars that one line draws.

    Attributes:
        row: Their middle row.
        height_px: Their length.
        slant: The columns by which they lean in each row.
        bow_px: The columns by which their ends lie to the right of a straight bar's.
        columns: Where the profile is sampled, along the middle row.
        profile: Their light there.
        ends: The columns of the first bar's left edge and the last one's right edge.
    """

    row: float
    height_px: float
    slant: float
    bow_px: float
    columns: np.ndarray
    profile: np.ndarray
    ends: tuple[float, float]

    @classmethod
    def find(cls, frame: np.ndarray) -> Self:
        left, right = _extent(frame.mean(axis=0), 0.3)
        columns = np.arange(max(int(left) - _MARGIN_PX, 0), int(right) + _MARGIN_PX)
        columns = columns[columns < frame.shape[1]]
        top, bottom = _extent(frame[:, columns].mean(axis=1), 0.5)
        row, height_px = (top + bottom) / 2, bottom - top
        rows = np.arange(len(frame))
        rows = rows[np.abs(rows - row) <= max(_INNER_HEIGHT * height_px / 2, 2)]
        window = frame[np.ix_(rows, columns)].astype(float)
        slant, curve = _slant_and_curve(window, rows - row, columns)

        positions = (columns - np.polyval((curve, slant, 0), rows - row)[:, None]).ravel()
        bins = np.rint((positions - positions.min()) * _BINS_PER_PX).astype(int)
        counts = np.bincount(bins)
        full = counts >= np.percentile(counts[counts > 0], 75) / 4
        at, profile = (
            np.bincount(bins, x)[full] / counts[full] for x in (positions, window.ravel())
        )
        ends = np.interp(_extent(profile, 0.4), np.arange(len(at)), at)
        return cls(row, height_px, slant, curve * height_px**2 / 4, at, profile, (ends[0], ends[1]))

    def read(self, count: int) -> Bars:
        """Reads the transmission of each of `count` bits, of which the first and last are open."""
        return self._fit(np.eye(count))

    def locate(self, bits: np.ndarray) -> Bars:
        """Finds an aperture whose bits are known."""
        return self._fit(bits[:, None])

    def _fit(self, mixtures: np.ndarray) -> Bars:
        count = len(mixtures)
        scaled = self.profile / (peak := np.abs(self.profile).max())

        def solve(shape: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            column, bit_px, blur_px = shape
            edges = column + (np.arange(count + 1) - count / 2) * bit_px
            steps = ndtr((self.columns[:, None] - edges) / blur_px)
            terms = np.column_stack([-np.diff(steps, axis=1) @ mixtures, np.ones(len(steps))])
            weights = np.linalg.lstsq(terms, scaled, rcond=None)[0]
            return mixtures @ weights[:-1], terms @ weights

        bit_px = max((self.ends[1] - self.ends[0]) / count, 0.2)
        start = (np.mean(self.ends), bit_px, max(bit_px / 4, 0.3))
        shape = least_squares(
            lambda x: solve(x)[1] - scaled, start, bounds=((-np.inf, 0.1, 0.2), np.inf), max_nfev=40
        ).x
        bits, model = solve(shape)
        residual = float(np.std(model - scaled))
        bits = bits / bits[bits >= bits.max() / 2].mean() if bits.max() > 0 else bits
        return Bars(shape[0], shape[1], shape[2], bits, residual, model * peak)


def _extent(profile: np.ndarray, share: float) -> tuple[float, float]:
    """Where a profile first rises through a share of its height, and last falls through it."""
    padded = np.pad(profile, 1, constant_values=profile.min())
    floor = np.percentile(profile, 2)
    above = padded - (floor + share * (np.percentile(profile, 98) - floor))
    lit = np.flatnonzero(above > 0)
    if not len(lit):
        return 0.0, len(profile) - 1.0
    first, last = lit[[0, -1]]
    return (
        first - 1 - above[first] / (above[first] - above[first - 1]),
        last - 1 + above[last] / (above[last] - above[last + 1]),
    )


def _slant_and_curve(
    window: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> tuple[float, float]:
    """A bar lies at ``slant * row + curve * row**2``.

    It is found roughly from each row's centroid, and then finely from how the bars' edges move.
    """
    window = window / np.maximum(window.sum(axis=1, keepdims=True), 1e-9)
    powers = np.column_stack([rows, rows**2])
    shape = np.array([np.clip(np.polyfit(rows, window @ columns, 1)[0], -0.2, 0.2), 0])
    most = np.array([0.2, 0.2 / np.abs(rows).max()])
    for _ in range(5):
        moved = zip(powers @ shape, window, strict=True)
        upright = np.array([np.interp(columns + by, columns, x) for by, x in moved])
        edges = np.gradient(upright.mean(axis=0))
        shifts = upright @ edges / max(edges @ edges, 1e-30)
        shape -= np.linalg.lstsq(powers - powers.mean(axis=0), shifts - shifts.mean())[0]
        shape = np.clip(shape, -most, most)
    return float(shape[0]), float(shape[1])


@dataclass(frozen=True, eq=False)
class _Seen:
    """The rainbow on one camera."""

    to_pixels: Affine
    aperture: Aperture
    misses_nm: np.ndarray
    bow_nm: float
    curve_nm: float
    lines: list[tuple[LineImage, Bars]]


def references(design: Design) -> list[Filter]:
    return [band_pass for band_pass in design.calibration.filters if band_pass.reference]


def measure(recording: Recording) -> Shots[None]:
    likes = [recording.shot("line", camera=camera, path=path) for camera, path in PATHS.items()]
    for band_pass in references(recording.design):
        for index, like in enumerate(likes):
            likes[index] = yield from recording.through(band_pass, like, "line")
        # The next filter starts on the path that this one ended on.
        likes.reverse()

    found, last = _locate(recording)[0], references(recording.design)[-1]
    reducer = Reducer(found)
    like = recording.find("line", last.centre_nm).shot
    for side in (-1, 1):
        code = found.aperture.profile(
            found.samples_nm - last.centre_nm - side * found.aperture.bit_nm / 2
        )
        levels = reducer.levels("image", code / code.max())
        like = yield from recording.expose(like, "shown back", side, path="image", levels=levels)


def fit(recording: Recording) -> Fit:
    found, seen = _locate(recording)
    design, aperture = recording.design, found.aperture
    as_designed = aperture.code == design.optics.aperture_code
    dispersion = design.camera.pixel_um / found.pixel_nm
    designed = design.optics.dispersion_um_per_nm
    misses_nm = np.array([one.misses_nm for one in seen.values()])
    findings = [
        Finding("aperture code, blue to red", aperture.code),
        Finding("aperture mounted", "as designed" if as_designed else "backwards"),
        Finding("rainbow on the camera: tilt", found.rainbow_to_camera.tilt_deg, "°"),
        Finding("rainbow on the panel: tilt", found.rainbow_to_panel.tilt_deg, "°"),
        Finding(
            "dispersion on the camera",
            dispersion,
            "µm/nm",
            0.85 * designed,
            1.15 * designed,
            f"{_WRONG_FILTER}, and the profile's focal length, grating and pixel size",
        ),
        Finding("rainbow: bow of a line", seen["camera"].bow_nm, "nm"),
        Finding("rainbow: curve of the wavelength axis", seen["camera"].curve_nm, "nm"),
        Finding(
            "wavelength residual",
            float(np.abs(misses_nm).max()),
            "nm",
            most=_most_miss_nm(design),
            warn_above=_most_miss_nm(design) / 2,
            cost="may shift wavelengths by twice as much",
            advice=_WRONG_FILTER,
        ),
        _coverage("camera", found, found.rainbow_to_camera, design.camera.shape),
        _coverage("panel", found, found.rainbow_to_panel, design.panel.shape),
        Finding(
            "line shown back: offset",
            abs(_shown_back_offset_nm(recording, found) - misses_nm[1, -1]),
            "nm",
            most=max(0.4, 0.8 * found.pixel_nm),
            advice="the auxiliary camera or the panel has moved: run the alignment step again",
        ),
    ]
    filters = references(design)
    frames = [recording.lit("line", f.centre_nm) for f in filters]
    curves = {
        "frame": sum(frame / frame.max() for frame in frames),
        "lines": dict(zip((f.name for f in filters), seen["camera"].lines, strict=True)),
        "centres_nm": [f.centre_nm for f in filters],
        "misses_nm": dict(zip(("camera", "panel"), misses_nm, strict=True)),
    }
    return Fit(found, findings, curves)


def line_position(frame: np.ndarray, known: Calibration, to_pixels: Affine) -> np.ndarray:
    """Where (height, nm) a line lies in the rainbow, by a map that is at least roughly right."""
    line = LineImage.find(frame)
    bits, lit = known.aperture.bits, np.flatnonzero(known.aperture.bits)
    rising = to_pixels.linear[1, 1] > 0
    bars = line.locate(bits[lit[0] : lit[-1] + 1][:: 1 if rising else -1])
    if bars.residual > _MOST_BAR_RESIDUAL:
        raise StepFailed(f"the line does not draw the calibrated aperture: {_WRONG_FILTER}")
    off_centre_nm = (lit[0] + lit[-1] + 1 - len(bits)) / 2 * known.aperture.bit_nm
    return to_pixels.inverse()((line.row, bars.column)) - (0, off_centre_nm)


def _locate(recording: Recording) -> tuple[Calibration, dict[str, _Seen]]:
    seen = {camera: _see(recording, camera) for camera in PATHS}
    known = recording.calibration
    found = replace(
        known,
        aperture=seen["camera"].aperture,
        wavelength_error_nm=float(np.sqrt(np.mean(seen["camera"].misses_nm ** 2))),
        rainbow_to_camera=seen["camera"].to_pixels,
        rainbow_to_panel=seen["aux_camera"].to_pixels.then(known.panel_to_aux.inverse()),
    )
    if found.aperture.code != known.aperture.code:
        # The aperture has been turned round, and its PSF with it.
        steps = tuple(step for step in known.steps if step not in ("pinhole", "resolution"))
        found = replace(found, steps=steps)
    return found, seen


def _see(recording: Recording, camera: str) -> _Seen:
    filters, code = references(recording.design), recording.design.optics.aperture_code
    lines = [LineImage.find(recording.lit("line", f.centre_nm, camera)) for f in filters]
    narrowest = int(np.argmin([f.fwhm_nm for f in filters]))
    read = lines[narrowest].read(len(code.strip("0")))
    bits = np.where(read.bits > 0.5, read.bits, 0)
    bars = [line.locate(bits) for line in lines]
    for band_pass, one in zip(filters, bars, strict=True):
        if one.residual > _MOST_BAR_RESIDUAL or abs(one.bit_px / read.bit_px - 1) > 0.1:
            raise StepFailed(
                f"the {CAMERA_LABELS[camera]} does not see the aperture's bars through the "
                f"{band_pass.name} filter: check that it is a narrow one and in place, and that "
                "the rainbow is in view and in focus"
            )

    optics, centres_nm = recording.design.optics, np.array([f.centre_nm for f in filters])
    middle_nm, half_nm = (optics.max_nm + optics.min_nm) / 2, (optics.max_nm - optics.min_nm) / 2
    # The bars widen with the dispersion. That tells its curve far better than three filters can,
    # whose centres may each be off by a fifth of their width.
    widening, bit_px = np.polyfit((centres_nm - middle_nm) / half_nm, [b.bit_px for b in bars], 1)
    curve_nm = _beyond_doubt(widening / bit_px * half_nm / 2)
    curve_nm = min(max(curve_nm, -_MOST_CURVE_NM), _MOST_CURVE_NM)

    def straightened(nm: np.ndarray) -> np.ndarray:
        return nm + curve_nm * ((nm - middle_nm) / half_nm) ** 2

    points = np.array([(line.row, one.column) for line, one in zip(lines, bars, strict=True)])
    per_nm, at_zero = np.polyfit(straightened(centres_nm), points, 1)
    height = np.median([line.height_px * np.array([1, line.slant]) for line in lines], axis=0)
    # A bar is one wavelength, so only distance across the bars counts.
    px_per_nm = per_nm[1] - per_nm[0] * height[1] / height[0]
    offsets = points - at_zero - np.outer(straightened(centres_nm), per_nm)
    misses_nm = offsets @ (-height[1] / height[0], 1) / px_per_nm
    if not np.abs(misses_nm).max() <= 2 * _most_miss_nm(recording.design):
        raise StepFailed(
            f"the filters' lines are up to {np.abs(misses_nm).max():.3g} nm off a straight "
            f"wavelength axis: {_WRONG_FILTER}"
        )

    bits, off_centre = _with_closed_ends(bits[:: 1 if px_per_nm > 0 else -1], code)
    bit_nm = float((bit_px if curve_nm else np.mean([b.bit_px for b in bars])) / abs(px_per_nm))
    line_px = SIGMA_PER_FWHM * filters[narrowest].fwhm_nm * px_per_nm
    blur_px = np.sqrt(max(bars[narrowest].blur_px ** 2 - line_px**2 - 1 / 12, 0))
    bow_nm = _beyond_doubt(np.median([line.bow_px for line in lines]) / px_per_nm)
    # The middle of the bars of a curved rainbow lies a little off their own wavelength.
    sag_nm = curve_nm * (len(bits) * bit_nm / half_nm) ** 2 / 12
    straight = Affine.through(np.column_stack([height, per_nm]), (0, sag_nm), at_zero)

    def curved(at: np.ndarray) -> np.ndarray:
        nm = straightened(at[:, 1] - off_centre * bit_nm) + bow_nm * 4 * at[:, 0] ** 2
        return straight(np.column_stack([at[:, 0], nm]))

    reach_nm = half_nm + len(bits) * bit_nm / 2
    box = np.array([(-0.5, middle_nm - reach_nm), (0.5, middle_nm + reach_nm)])
    to_pixels: Affine = SmoothMap.of(curved, box, degree=2)
    if not (bow_nm or curve_nm):
        to_pixels = Affine(to_pixels.matrix)
    aperture = Aperture(bits, bit_nm, float(blur_px / abs(px_per_nm)))
    pairs = list(zip(lines, bars, strict=True))
    return _Seen(to_pixels, aperture, misses_nm, bow_nm, curve_nm, pairs)


def _beyond_doubt(bend_nm: float) -> float:
    return float(bend_nm) if abs(bend_nm) > _LEAST_BEND_NM else 0.0


def _most_miss_nm(design: Design) -> float:
    """More than filters within their tolerance explain."""
    return 1 + 0.4 * max(band_pass.fwhm_nm for band_pass in references(design))


def _with_closed_ends(bits: np.ndarray, code: str) -> tuple[np.ndarray, float]:
    """Closed bits at the ends cannot be seen. Also gives how far they put the rest off centre."""
    read = Aperture(bits, 1.0).code
    for mounted in (code, code[::-1]):
        if mounted.strip("0") == read:
            before, after = mounted.index("1"), mounted[::-1].index("1")
            return np.pad(bits, (before, after)), (before - after) / 2
    raise StepFailed(
        f"the aperture reads {read}, which is not the profile's {code} either way round: "
        "correct optics.aperture_code, or clean and focus the aperture"
    )


def _coverage(name: str, found: Calibration, to_pixels: Affine, shape: tuple[int, int]) -> Finding:
    points = to_pixels(np.column_stack([np.zeros_like(found.samples_nm), found.samples_nm]))
    inside = np.all((points >= 0) & (points <= np.subtract(shape, 1)), axis=1)
    advice = f"centre the rainbow on the {name}, or narrow the profile's waveband"
    return Finding(f"rainbow on the {name}: share", 100 * inside.mean(), "%", 95, advice=advice)


def _shown_back_offset_nm(recording: Recording, found: Calibration) -> float:
    """The line's own bars were shown to either side of it. The light's balance tells its place."""
    last, reducer = references(recording.design)[-1], Reducer(found)
    blue, red = (
        float(recording.lit("shown back", side)[recording.design.field].sum()) for side in (-1, 1)
    )
    codes = [reducer.shown("image", recording.find("shown back", n).shot.levels) for n in (-1, 1)]
    blur_nm = np.hypot(found.aperture.blur_nm, SIGMA_PER_FWHM * last.fwhm_nm)
    line = replace(found.aperture, blur_nm=float(blur_nm))
    offsets_nm = np.linspace(-0.5, 0.5, 41) * line.bit_nm
    boxes_nm = (found.band_nm, found.pixel_nm, found.pixel_nm)
    passed = line.profile(found.samples_nm - last.centre_nm - offsets_nm[:, None], boxes_nm)
    expected_blue, expected_red = np.array(codes) @ passed.T
    balance = expected_red / (expected_blue + expected_red)
    return float(np.interp(red / (blue + red), balance, offsets_nm, -np.inf, np.inf))
