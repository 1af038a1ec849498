"""The layout's rules that import-linter does not check."""

from helpers import TESTS

SOURCE = TESTS.parent / "fem_pickle"


def test_no_folder_is_a_heap():
    folders = {path.parent for root in (SOURCE, TESTS) for path in root.rglob("*.py")}
    assert [each for each in folders if sum(path.is_file() for path in each.iterdir()) > 20] == []


def test_no_helper_lies_loose_at_the_top():
    assert {path.name for path in SOURCE.glob("*.py")} == {"__init__.py", "__main__.py"}
