"""What a stored column carries that a pandas column cannot: it travels in the frame's ``attrs``.

The notes are plain lists and dicts, since pandas copies, compares and saves ``attrs``.
"""

from typing import Any

import pandas as pd

KEY = "pygeesel"


def add_note(frame: pd.DataFrame, column: str, topic: str, note: Any) -> None:
    frame.attrs.setdefault(KEY, {}).setdefault(column, {})[topic] = note


def notes_of(frame: Any) -> dict[str, dict[str, Any]]:
    """Return the notes by column and topic."""
    notes = frame.attrs.get(KEY) if isinstance(frame, pd.DataFrame) else None
    return notes if isinstance(notes, dict) else {}
