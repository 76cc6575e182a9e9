import errno
import os
import stat

import pytest

from confounded_envs.support import atomic_write, write_text

pytestmark = pytest.mark.skipif(os.name != "posix", reason="these are POSIX permissions")


def mode_of(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.fixture
def old(tmp_path):
    path = tmp_path / "patients.csv"
    path.write_text("old")
    return path


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o666])
def test_a_replaced_file_keeps_its_permissions_and_its_draft_is_private(old, mode):
    old.chmod(mode)
    os.utime(old, (0, 0))
    with atomic_write(old) as file:
        assert os.fstat(file.fileno()).st_mode & 0o077 == 0
        file.write(b"new")
    assert (old.read_text(), mode_of(old)) == ("new", mode)
    assert old.stat().st_mtime > 0


def test_a_new_file_has_the_permissions_that_open_gives(old, tmp_path):
    write_text(tmp_path / "new", "new")
    assert mode_of(tmp_path / "new") == mode_of(old)


def test_a_link_is_followed(old, tmp_path):
    old.chmod(0o600)
    (tmp_path / "link").symlink_to(old.name)
    write_text(tmp_path / "link", "new")
    assert (tmp_path / "link").is_symlink()
    assert (old.read_text(), mode_of(old)) == ("new", 0o600)


def test_a_read_only_file_is_replaced_only_if_open_could_write_it(old):
    old.chmod(0o400)
    if os.geteuid() == 0:
        write_text(old, "new")
    else:
        with pytest.raises(PermissionError, match=r"patients\.csv: it is read-only"):
            write_text(old, "new")
    assert (old.read_text(), mode_of(old)) == ("old" if os.geteuid() else "new", 0o400)


def test_a_replaced_file_keeps_its_owner_and_group(old):
    owner = (1234, 5678) if os.geteuid() == 0 else (os.geteuid(), max(os.getgroups(), default=os.getegid()))
    os.chown(old, *owner)
    write_text(old, "new")
    assert (old.stat().st_uid, old.stat().st_gid) == owner


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    reader = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    write_text(tmp_path / "pipe", "new")
    assert os.read(reader, 10) == b"new"
    os.close(reader)


def test_a_failed_write_names_the_file_and_leaves_it_as_it_was(old):
    with pytest.raises(OSError, match=r"No space left.*patients\.csv") as caught, atomic_write(old):
        raise OSError(errno.ENOSPC, "No space left on device")
    assert caught.value.errno == errno.ENOSPC
    assert [path.read_text() for path in old.parent.iterdir()] == ["old"]
