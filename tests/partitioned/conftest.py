import pytest

dask = pytest.importorskip("dask")


@pytest.fixture(autouse=True)
def own_temporary_folder(tmp_path_factory):
    with dask.config.set(temporary_directory=str(folder := tmp_path_factory.mktemp("kept"))):
        yield folder
