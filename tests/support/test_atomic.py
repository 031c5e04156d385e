import pytest

from bassjax.support.atomic import whole_file


def test_a_file_changes_only_once_the_block_has_ended_well(tmp_path):
    path = tmp_path / "table"
    path.write_text("old")

    def write(fail):
        with whole_file(path) as draft:
            draft.write_text("new")
            assert path.read_text() == "old"
            if fail:
                raise OSError("full")

    with pytest.raises(OSError, match="full"):
        write(fail=True)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
    write(fail=False)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["new"]
