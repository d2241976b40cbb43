"""The times that a random time takes with a positive probability."""

from typing import NamedTuple

import numpy as np

from mam.arrays import Floats


class Atoms(NamedTuple):
    """Ascending times with their probabilities, and about the largest probability that is left out. If they are
    `complete`, nothing else lies within their reach."""

    times: Floats
    weights: Floats
    missed: float = 0.0
    complete: bool = False


NO_ATOMS = Atoms(np.empty(0), np.empty(0))
