import pytest

from app.datasets.dataset import read_dataset
from app.specs.spec_file import parse_spec
from app.tables.files import DataFile


@pytest.fixture
def read(tmp_path):
    def read(outcome="", x_spec='"numeric"', top="", **columns):
        size = len(next(iter(columns.values())))
        columns = {"x": range(size), "y": range(1, size + 1), **columns}
        rows = [columns, *zip(*columns.values(), strict=True)]
        path = tmp_path / "data.tsv"
        path.write_text("".join("\t".join(map(str, row)) + "\n" for row in rows))
        spec = f'name = "m"\n{top}\n[outcome]\ncolumn = "y"\n{outcome}\n[features]\nx = {x_spec}'
        read.path = path
        return read_dataset(parse_spec(spec, "spec"), DataFile(path))

    return read
