import asyncio
from types import SimpleNamespace

import pytest

from app.api.answering.micro_batching import MicroBatcher


@pytest.mark.parametrize(
    ("arrivals", "expected"),
    [([0], [1]), ([0, 0, 1, 2, 3], [5]), ([0, 1, 9], [2, 1]), (range(20), [16, 4])],
)
def test_a_batch_stays_open_only_while_rows_keep_arriving(arrivals, expected):
    batcher, question, sizes = MicroBatcher(), object(), []
    model = SimpleNamespace(predict_rows=lambda rows, _: sizes.append(len(rows)) or rows)

    async def ask(number, n_iterations):
        for _ in range(n_iterations):
            await asyncio.sleep(0)
        return await batcher.predict(model, [number], question)

    async def ask_all():
        return await asyncio.gather(*map(ask, range(len(arrivals)), arrivals))

    assert asyncio.run(ask_all()) == [[number] for number in range(len(arrivals))]
    assert sizes == expected
