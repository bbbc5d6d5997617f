"""Random numbers, keyed by what they are for, and never by a place in the grid or a worker."""

import hashlib
from typing import Any

import numpy as np

from implicitda.pipeline.config.values import canonical


def generator(*key: Any) -> np.random.Generator:
    digest = hashlib.sha256(canonical(key).encode()).digest()
    return np.random.default_rng(int.from_bytes(digest, "little"))
