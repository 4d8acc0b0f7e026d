"""What the steps are called. This imports nothing, so that a command's help can list them."""

FITTED_STEPS = (
    "sensor",
    "polarisation",
    "panel",
    "alignment",
    "rainbow",
    "response",
    "pinhole",
    "resolution",
)
"""The steps that every calibration in force rests on."""

VERIFICATION = "verification"
STEP_NAMES = (*FITTED_STEPS, VERIFICATION)
"""A whole calibration, in order."""

WHITE = "white"
CHECK = "check"
