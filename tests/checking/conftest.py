import pytest

from marl_rail.check import main


@pytest.fixture
def check(capsys):
    """Runs the command in this process, requires its status, and returns all that it has printed."""

    def run(*words, status=0):
        capsys.readouterr()
        found = main(list(map(str, words)))
        printed = "".join(capsys.readouterr())
        assert found == status, printed
        return printed

    return run
