"""A result in the layouts that GDAL, and so QGIS, reads as one raster with many bands."""

from html import escape
from pathlib import Path

import numpy as np

from krism.cube.factors import Factors
from krism.files.writers import band_images, description

_GDAL_METADATA_TAG = 42112
_CLASSIC_TIFF_BYTES = 2**32 - 2**25


def write_geotiff(cube: Factors, path: Path) -> None:
    """One picture with a sample for each band. It has no place on a map."""
    import tifffile

    rows, columns, bands = cube.shape
    items = [_item(f"krism_{name}", value) for name, value in description(cube).items()]
    items.append(_item("wavelength_units", "Nanometers"))
    for band, nm in enumerate(cube.wavelengths_nm.tolist()):
        items += [
            _item("DESCRIPTION", f"{nm:.6g} nm", f' sample="{band}" role="description"'),
            _item("wavelength", nm, f' sample="{band}"'),
            _item("wavelength_units", "Nanometers", f' sample="{band}"'),
            _item("CENTRAL_WAVELENGTH_UM", nm / 1000, f' sample="{band}" domain="IMAGERY"'),
        ]
    metadata = f"<GDALMetadata>{''.join(items)}</GDALMetadata>".encode(errors="backslashreplace")
    with tifffile.TiffWriter(
        path, bigtiff=4 * rows * columns * bands > _CLASSIC_TIFF_BYTES
    ) as file:
        file.write(
            band_images(cube),
            shape=(bands, rows, columns),
            dtype="<f4",
            photometric="minisblack",
            planarconfig="separate" if bands > 1 else None,
            rowsperstrip=16,
            metadata=None,
            extratags=[(_GDAL_METADATA_TAG, "s", 0, metadata, True)],
        )


def write_raster_netcdf(cube: Factors, path: Path) -> None:
    """The dense cube alone, over (wavelength, y, x). GDAL would list the factors as rasters too."""
    import h5netcdf

    rows, columns, bands = cube.shape
    # GDAL turns a picture upside down unless y falls from row to row.
    axes = {
        "wavelength": (cube.wavelengths_nm, {"units": "nm"}),
        "y": (-0.5 - np.arange(rows), {"axis": "Y", "standard_name": "projection_y_coordinate"}),
        "x": (0.5 + np.arange(columns), {"axis": "X", "standard_name": "projection_x_coordinate"}),
    }
    with h5netcdf.File(path, "w") as file:
        file.dimensions = {"wavelength": bands, "y": rows, "x": columns}
        file.attrs.update(description(cube))
        for name, (values, attributes) in axes.items():
            axis = file.create_variable(name, (name,), data=values)
            # GDAL reads only attributes of a fixed length.
            axis.attrs.update({key: np.bytes_(text) for key, text in attributes.items()})
        dense = file.create_variable("cube", tuple(axes), "<f4")
        dense.attrs["units"] = cube.units
        for band, image in enumerate(band_images(cube)):
            dense[band] = image


def _item(name: str, value: object, attributes: str = "") -> str:
    # GDAL unescapes a value once more after it has parsed the XML.
    return f'<Item name="{name}"{attributes}>{escape(escape(str(value), False), False)}</Item>'
