import numpy as np
import pytest
import xarray
from cases import close, third

import jaxpend as jp


@pytest.fixture(scope="module")
def dataset():
    saddle = jp.find_orbit(third(0.05), [0, 1.573], 3)
    return jp.continue_orbit(saddle, "eps", to=0.2).to_dataset()


def test_dataset_of_a_branch_holds_its_orbits_and_its_parameters(dataset):
    close(dataset.eps[[0, -1]], [0.05, 0.2], 0)
    close(dataset.x[[0, -1], 1], [1.5730168742859503, 1.491419697069235], 1e-10)
    traces = dataset.multipliers_real.sum("multiplier")
    close(traces[[0, -1]], [2.1150894315610493, 2.4602241518405004], 1e-9)
    assert not dataset.stable.any() and (dataset.bifurcation == "").all()
    assert dataset.attrs["m"] == 3 and dataset.attrs["param_omega"] == third().params["omega"]


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize(("save", "engine"), [("to_zarr", "zarr"), ("to_netcdf", "scipy")])
def test_dataset_of_a_branch_comes_back_from_a_file_as_it_was(dataset, tmp_path, save, engine):
    getattr(dataset, save)(tmp_path / "branch", **({"engine": engine} if engine == "scipy" else {}))
    loaded = xarray.load_dataset(tmp_path / "branch", engine=engine)
    xarray.testing.assert_identical(loaded, dataset)
    assert loaded.stable.dtype == np.bool_
