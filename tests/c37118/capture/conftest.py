import pytest

from c37118.capture import CaptureReader


@pytest.fixture(scope="session")
def read(tmp_path_factory):
    """Read these bytes as a capture; gives the frames and the finished reader."""
    path = tmp_path_factory.mktemp("captures") / "capture"

    def read_content(content):
        path.write_bytes(content)
        reader = CaptureReader(path)
        return list(reader), reader

    return read_content
