"""What the steps are called. This imports nothing, so that a command's help can list them."""

STEP_NAMES = (
    "sensor",
    "polarisation",
    "panel",
    "alignment",
    "rainbow",
    "response",
    "pinhole",
    "resolution",
)
"""A whole calibration, in order."""

WHITE = "white"
CHECK = "check"
