"""Runs shaped like an acquisition's, in which every value follows from the event's number.

`python -m tests.catalog.synthetic FOLDER` stores one after another until it is killed.
"""

import sys
from contextlib import closing

import numpy as np
from event_model import compose_run

from plans.documents import stored
from plans.records import record
from profiles.catalog.runs import open_runs
from profiles.catalog.writer import RunStore


def values_of(index, shape=(6, 8)):
    frame = np.random.default_rng(index).integers(0, 4096, shape, dtype=np.uint16)
    return {
        "camera_image": frame,
        "lcos_pattern": (frame.T % 256).astype(np.uint8),
        "shot": index,
        "exposure_s": 0.1 * index + 1 / 3,
        "retake": index % 2 == 1,
        "path": f'it\'s "{index}" µm; --',
    }


def described(values):
    def describe(array):
        kind = {"b": "boolean", "i": "integer", "f": "number"}.get(array.dtype.kind, "string")
        typed = (
            {"dtype": "array", "dtype_numpy": array.dtype.str} if array.ndim else {"dtype": kind}
        )
        return {"source": "test", "shape": list(array.shape)} | typed

    return {key: describe(np.asarray(value)) for key, value in values.items()}


def documents(events=3, *, streams=("primary",), values=values_of, end="success", **start):
    """`end` is the exit status, or None for a run that was killed."""
    header = record.start_metadata("acquisition", "bench", method="lanczos")
    metadata = {key: value for key, value in (header | start).items() if value is not None}
    run = compose_run(time=metadata.pop("time", None), metadata=metadata)
    yield "start", run.start_doc
    for name in streams:
        stream = run.compose_descriptor(name, described(values(0)))
        yield "descriptor", stream.descriptor_doc
        for data in map(values, range(events)):
            yield "event", stream.compose_event(data, dict.fromkeys(data, 1.5), validate=False)
    if end:
        yield "stop", run.compose_stop(exit_status=end)


def store(catalog, *arguments, **options):
    """Store `documents(...)`, and return the run's uid."""
    run = list(documents(*arguments, **options))
    with closing(RunStore(catalog)) as run_store:
        for name, document in run:
            run_store(name, document)
    return run[0][1]["uid"]


def whole_events(run, values=values_of):
    """How many events the run has, having checked every value of each."""
    contents = stored(run).contents()
    assert not contents.faults
    for event in (events := contents.events):
        np.testing.assert_equal(event.values(), values(event.index))
    return len(events)


def served_events(run):
    """The same count, of what Tiled itself serves of the primary stream."""
    table = run.primary.read()
    for index in range(count := len(table["time"])):
        found = {key: table[key].values[index] for key in values_of(0)}
        np.testing.assert_equal(found, values_of(index))
    return count


if __name__ == "__main__":
    with open_runs(sys.argv[1], create=True) as opened:
        while True:
            store(opened, 12, sample="other process")
