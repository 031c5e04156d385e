import sys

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


@pytest.mark.skipif(sys.platform == "win32", reason="it has no modes")
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o664])
def test_a_replaced_file_is_never_more_open_than_it_was(tmp_path, mode):
    path = tmp_path / "table"
    path.touch()
    path.chmod(mode)
    with whole_file(path) as draft:
        draft.write_text("new")
        assert draft.stat().st_mode & 0o777 & ~mode == 0
    assert path.stat().st_mode & 0o777 == mode
