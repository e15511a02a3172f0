"""A follower's independent parts, such as commodities, consumers or folds."""

from __future__ import annotations

import numpy as np

from .._model.bilevel import Player
from .._model.sparse import Indices, Sparse

_MOST_PARTS = 16  # more are solved in this many groups


def independent_parts(player: Player) -> list[Indices]:
    """Positions among its variables. No row and no term of its objective joins two parts."""
    y = player.variables
    links = [player.rows.pattern.take_columns(y), player.field.pattern.take_columns(y) + Sparse.identity(len(y))]
    if player.terms is not None:  # a jump joins variables without showing in any derivative
        links.append(player.terms.take_columns(y))
    labels = np.unique(Sparse.stack(links).blocks()[: len(y)], return_inverse=True)[1] % _MOST_PARTS
    return [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]
