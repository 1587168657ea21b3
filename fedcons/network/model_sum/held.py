"""Holding a piece's total back, so that a sum that is given up half-way has changed nothing."""

from dataclasses import replace

import numpy as np

from fedcons.network.model_sum.pipeline import Piece, PieceMessages


class HeldPiece(Piece):
    """A `Piece` that gives another its total only at `commit`.

    That one may then read only `total` and `kept`, since the other messages' memory is used again.
    """

    def __init__(self, piece: Piece) -> None:
        self._piece = piece
        self.words = piece.words
        self._kept = np.zeros(piece.kept_words)
        #: That of the last sum.
        self.total = np.zeros(piece.words)

    def add(self, messages: PieceMessages) -> None:
        self._piece.add(replace(messages, kept=self._kept))

    def take_total(self, messages: PieceMessages) -> None:
        self.total[:] = messages.total
        self._place = messages.place

    def commit(self) -> None:
        self._piece.take_total(PieceMessages(self._place, [], np.zeros(0), self.total, self._kept))
