"""Single predictions that arrive together are made as one block.

Each is the same, bit for bit, as it would be alone. None waits for a later one: a block is whatever
one turn of the event loop brought.
"""

import asyncio
from typing import NamedTuple

from app.models.model import Model
from app.models.predictions import Prediction, Question

_MOST_ROWS = 16  # Past a few, a block saves little, and its first answer waits for its last.


class _Block(NamedTuple):
    model: Model
    question: Question
    rows: list[list[float]]
    answers: list[asyncio.Future[Prediction]]


class MicroBatcher:
    """Use it on the event loop alone."""

    def __init__(self) -> None:
        self._open: dict[int, _Block] = {}

    def predict(
        self, model: Model, row: list[float], question: Question
    ) -> asyncio.Future[Prediction]:
        """The prediction of one row. A model gives one `Question` object for equal questions."""
        loop, block = asyncio.get_running_loop(), self._open.get(id(question))
        if block is None or len(block.rows) == _MOST_ROWS:
            block = self._open[id(question)] = _Block(model, question, [], [])
            loop.call_soon(self._answer, block)
        block.rows.append(row)
        block.answers.append(loop.create_future())
        return block.answers[-1]

    def _answer(self, block: _Block) -> None:
        model, question, rows, answers = block
        self._open.pop(id(question), None)
        try:
            predictions = model.predict_rows(rows, question)
        except Exception as error:
            for answer in answers:
                if not answer.cancelled():
                    answer.set_exception(error)
            return
        for answer, prediction in zip(answers, predictions, strict=True):
            if not answer.cancelled():
                answer.set_result(prediction)
