"""Where runs are kept: a folder, a Tiled server, or a file from `krism pack`.

`runs.open_runs` is the light way in, and `opening.open_catalog` the one through databroker. In a
folder each run's `journal` is the record, which `writer` writes. Tiled's `index` derives from the
journals, as `layout` describes.
"""
