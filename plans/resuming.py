"""What an unfinished run hands on to the run that finishes it."""

from typing import Any

from plans.documents import DamageError, StoredEvent
from plans.records import record


def shots_to_keep(run: Any, skip_damaged: bool) -> list[StoredEvent]:
    """A run's shots, each checked. With `skip_damaged`, those before the first that is damaged."""
    if skip_damaged:
        return record.stored_shots(run, until_damage=True)
    try:
        shots = record.stored_shots(run)
        for shot in shots:
            shot.values()
    except DamageError as damage:
        remedy = "restore it from a copy, or take it and the later frames again with --skip-damaged"
        raise DamageError(damage.uid, damage.faults, remedy) from None
    return shots
