"""What every sampling method returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass
class Draws:
    """What a method returns. Every array starts with the axes ``(chain, draw)``.

    Attributes
    ----------
    approximation
        What the draws approximate and how, or the empty string if they are exact.
    trouble
        What is wrong with the chains, or the empty string, where the draws alone would not show it; else None.
    notes
        What the method decided on the user's behalf.
    meanings
        The labels that each variable of labels counts through.
    """

    posterior: dict[str, np.ndarray]
    statistics: dict[str, np.ndarray] = field(default_factory=dict)
    attrs: dict[str, Any] = field(default_factory=dict)
    approximation: str = ""
    trouble: str | None = None
    notes: tuple[str, ...] = ()
    meanings: dict[str, list[str]] = field(default_factory=dict)
