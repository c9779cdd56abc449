"""An operator is copied out of an engine in this form, to be contracted with another."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..tensors.charged import MODULUS
from ..tensors.types import Array


class Components(NamedTuple):
    """These are the tensors of an operator with no reweighting, times ``exp(log_factor)``.

    They are real and dense, or else they are in the blocks that `tensors.charged` describes.
    """

    tensors: list[Array]
    log_factor: float
    #: In blocks, these are the charges of each site's levels, and the labels of each bond.
    charges: Sequence[Array] = ()
    labels: Sequence[Array] = ()

    def row_labels(self, first: int, end: int) -> Array:
        """Return the label of each row that joins a bond with the levels of some sites after it."""
        labels = self.labels[first]
        for charges in self.charges[first:end]:
            labels = np.add.outer(labels, charges).ravel() % MODULUS
        return labels

    def sectors(self, bond: int) -> list[tuple[int, slice]]:
        """Return each label of a bond, and where its indices lie."""
        labels = self.labels[bond].tolist()
        firsts = {label: labels.index(label) for label in dict.fromkeys(labels)}
        return [(label, slice(n, n + labels.count(label))) for label, n in firsts.items()]

    def with_zeros(self) -> "Components":
        """Return the same operator in the same basis, with dense tensors."""
        if not self.labels:
            return self
        tensors = []
        for site, tensor in enumerate(self.tensors):
            row_labels = self.row_labels(site, site + 1).reshape(tensor.shape[:2])
            dense = np.zeros((*tensor.shape[:2], len(self.labels[site + 1])), tensor.dtype)
            for label, sector in self.sectors(site + 1):
                rows = row_labels == label
                dense[rows, sector] = tensor[rows, : sector.stop - sector.start]
            tensors.append(dense)
        return Components(tensors, self.log_factor)
