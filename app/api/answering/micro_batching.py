"""Request batching (micro-batching): concurrent single predictions are computed as one batch.

Each result is bit for bit what it would be alone. No request waits on a timer: a batch is
computed after the first iteration of the event loop that adds nothing to it.
"""

import asyncio
from typing import NamedTuple

from app.models.model import Model
from app.models.predictions import Prediction, Question

_MAX_ROWS = 16  # A larger batch saves little, and delays its first answer until its last.


class _Batch(NamedTuple):
    model: Model
    question: Question
    rows: list[list[float]]
    futures: list[asyncio.Future[Prediction]]


class MicroBatcher:
    """Groups rows by their question. It is not thread-safe: use it only on the event loop."""

    def __init__(self) -> None:
        self._pending: dict[int, _Batch] = {}

    def predict(
        self, model: Model, row: list[float], question: Question
    ) -> asyncio.Future[Prediction]:
        """Queue one row. Equal questions of a model are one object, so its id keys the batch."""
        loop, batch = asyncio.get_running_loop(), self._pending.get(id(question))
        if batch is None or len(batch.rows) == _MAX_ROWS:
            batch = self._pending[id(question)] = _Batch(model, question, [], [])
            loop.call_soon(self._run_unless_growing, batch, 0)
        batch.rows.append(row)
        batch.futures.append(loop.create_future())
        return batch.futures[-1]

    def _run_unless_growing(self, batch: _Batch, n_before: int) -> None:
        if n_before < len(batch.rows) < _MAX_ROWS:
            asyncio.get_running_loop().call_soon(self._run_unless_growing, batch, len(batch.rows))
        else:
            self._run(batch)

    def _run(self, batch: _Batch) -> None:
        model, question, rows, futures = batch
        self._pending.pop(id(question), None)
        try:
            predictions = model.predict_rows(rows, question)
        except Exception as error:
            for future in futures:
                if not future.cancelled():
                    future.set_exception(error)
            return
        for future, prediction in zip(futures, predictions, strict=True):
            if not future.cancelled():
                future.set_result(prediction)
