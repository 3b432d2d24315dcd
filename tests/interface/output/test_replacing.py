import json

import pytest

import crossde


@pytest.mark.parametrize("old", ["../mine/notes.txt", "link/notes.txt", "ABSOLUTE", None])
def test_opening_a_folder_changes_nothing_outside_it(tmp_path, old):
    notes, whole = tmp_path / "mine" / "notes.txt", tmp_path / "run" / ".crossde.whole"
    for folder in (notes.parent, whole.parent):
        folder.mkdir()
    notes.write_text("mine")
    (whole.parent / "link").symlink_to(notes.parent)
    if old is None:
        whole.symlink_to(notes.parent)
    else:
        whole.mkdir()
        (whole / ".replaced.json").write_text(json.dumps([old.replace("ABSOLUTE", str(notes))]))
    with pytest.raises(crossde.InputError, match="outside that folder"):
        crossde.load(whole.parent)
    assert notes.read_text() == "mine"
