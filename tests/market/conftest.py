import pytest

import jaxsir as js


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        path = tmp_path / "chain.csv"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return js.read_quotes(path, **options)

    return read
