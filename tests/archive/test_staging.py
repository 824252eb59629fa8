import pytest

from pdc_filter.archive.staging import remove_leftovers, staged
from tests.support.recordings import refusal, stream_of, write_raw
from tests.support.rig import Device


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = write_raw(tmp_path / "out.csv", [b"old"])

    def interrupted():
        with staged(path) as part:
            part.write_text("new")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("out.csv", "old")]


def test_only_the_leftovers_of_these_outputs_are_removed(tmp_path):
    with staged(tmp_path / "ours.csv") as ours, staged(tmp_path / "theirs.csv") as theirs:
        remove_leftovers([tmp_path / "ours.csv"])
        assert list(tmp_path.iterdir()) == [theirs]
        ours.touch()


@pytest.mark.parametrize("command", ["condition", "impute", "convert"])
@pytest.mark.parametrize("link", [None, pytest.param("symlink_to", marks=pytest.mark.posix), "hardlink_to"])
def test_an_input_is_never_overwritten(tmp_path, command, link):
    frames = stream_of(Device(), [0, 1, 3])
    source = output = write_raw(tmp_path / "in.bin", frames)
    if link:
        output = tmp_path / "out.bin"
        getattr(output, link)(source)
    assert "is the input" in refusal(command, source, "-o", output)
    assert source.read_bytes() == b"".join(frames)


@pytest.mark.parametrize(
    ("output", "cause"), [("out.json", "names no format"), ("absent/out.pcap", "there is no folder")]
)
def test_a_bad_output_is_refused(tmp_path, output, cause):
    source = write_raw(tmp_path / "in.bin", stream_of(Device(), range(3)))
    assert cause in refusal("condition", source, "-o", tmp_path / output)
