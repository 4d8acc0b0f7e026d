"""Ways to choose patterns. Each is a generator that yields a `Request` and is sent the `Frame`."""

from typing import TYPE_CHECKING

import lazy_loader

if TYPE_CHECKING:
    from krism.methods.handover import carried_over as carried_over
    from krism.methods.running import start as start
    from krism.methods.spec import method_name as method_name

METHODS = {
    "block": "krism.methods.block:block",
    "lanczos": "krism.methods.lanczos:lanczos",
    "scan": "krism.methods.fixed:scan",
    "hadamard": "krism.methods.fixed:hadamard",
    "rowcol": "krism.methods.fixed:rowcol",
    "multiplexed": "krism.methods.fixed:multiplexed",
}
# Methods that have a plan of their own, and are run, stored and replayed like the others.
QUESTIONS = {
    "classify": "krism.questions.materials:tell_apart",
    "measure_image": "krism.questions.filters:filter_pair",
    "measure_spectrum": "krism.questions.regions:region_masks",
    "bench": "krism.questions.algorithms:asked",
    "product": "krism.methods.running:one_product",
}

DEFAULT_METHOD = "block"
# What the paper takes for its six spectra and six images.
DEFAULT_FRAMES = 22

# The flags are made from this package, and `krism --help` should not wait for NumPy.
__getattr__, __dir__, _ = lazy_loader.attach(
    __name__,
    submod_attrs={"handover": ["carried_over"], "running": ["start"], "spec": ["method_name"]},
)
