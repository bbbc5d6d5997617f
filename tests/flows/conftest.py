import pytest
from support import run_here, steered_study


@pytest.fixture(scope="session")
def unbroken(tmp_path_factory):
    """The steered study, run in this process with nothing going wrong."""
    folder = tmp_path_factory.mktemp("unbroken")
    run_here(steered_study(folder), folder / "out")
    return folder / "out"
