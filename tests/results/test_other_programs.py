"""Results and stores in the hands of plain xarray."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr

import sensdask as sd
from tests import toys as toy_module
from tests.toys import assert_same_estimates

toys, toy_client = toy_module.toys, toy_module.toy_client
FORMAT_1 = Path(__file__).parents[1] / "interface" / "store-format-1.zip"
pytestmark = pytest.mark.filterwarnings("ignore:::zarr")  # on what xarray itself writes
ADDITIONS = {
    "a variable": lambda results: (2 * results.stderr).rename("mine"),
    "everything": lambda results: results.load().assign(mine=2 * results.stderr),
    "attributes too": lambda results: xr.Dataset({"mine": 2 * results.stderr}, attrs={"by": "me"}),
}


@pytest.fixture
def store(tmp_path):
    return tmp_path / "s.zarr"


@pytest.mark.parametrize(
    ("engine", "seed"),
    [("scipy", None), (None, None), (None, 2**63 - 1), ("h5netcdf", 2**47), ("netcdf4", 2**63 - 1)],
)
def test_everything_survives_netcdf(toys, store, tmp_path, engine, seed):
    if engine == "netcdf4":
        pytest.importorskip("netCDF4")
    results = toys.sweep(seed=seed, store=store, methods=["eipa", "tauipa"], tau_max=0.5)
    assert type(results.attrs["seed"]) is int and seed in (None, results.attrs["seed"])
    for source in (results, sd.open_results(store), xr.open_zarr(store)):
        source.to_netcdf(tmp_path / "r.nc", engine=engine)
        back = xr.load_dataset(tmp_path / "r.nc", engine=engine)
        xr.testing.assert_identical(back, results)
        assert back.reliable.dtype == back.unbiased.dtype == bool


def test_a_long_seed_goes_into_netcdf_3_as_text_that_sweep_takes(toys, tmp_path):
    results = toys.sweep(seed=2**63 - 1)
    results.assign_attrs(seed=str(results.seed)).to_netcdf(tmp_path / "r.nc", engine="scipy")
    assert_same_estimates(toys.sweep(seed=xr.load_dataset(tmp_path / "r.nc").seed), results)


def test_a_store_can_be_masked_and_aligned(toys, store):
    toys.sweep(store=store, methods=["eipa", "gt"])
    opened = xr.open_zarr(store)
    masked = opened.where(opened.reliable & (opened.estimator == "gt")).load()
    assert masked.sensitivity.notnull().values.ravel().tolist() == [False, True]
    assert masked.choice.isnull().values.ravel().tolist() == [True, False]
    assert opened.reindex({"method": ["gt", "cgt"]}).load().estimator.isnull().sum() == 1


@pytest.mark.parametrize("consolidated", [True, False])
@pytest.mark.parametrize("addition", ADDITIONS)
def test_a_store_with_a_users_variable_opens_resumes_and_keeps_it(
    toys, store, addition, consolidated
):
    first = toys.sweep(store=store)
    opener = xr.open_zarr if consolidated else sd.open_results
    ADDITIONS[addition](opener(store)).to_zarr(store, mode="a", consolidated=consolidated)
    xr.testing.assert_identical(sd.open_results(store), first)

    more = toys.sweep(store=store, samples=400, seed=None)
    assert toys.drawn() == 250 + 200
    assert_same_estimates(more, toys.sweep(samples=400))
    assert_same_estimates(sd.open_results(store), more)
    for plain in (xr.open_zarr(store), xr.open_zarr(store, consolidated=False)):
        assert_same_estimates(plain.drop_vars("mine").load(), more)
        np.testing.assert_array_equal(plain.mine, 2 * first.stderr)
        assert ("by" in plain.attrs) == (addition == "attributes too")


def test_overwritten_estimates_are_not_taken_for_ours(toys, store):
    first = toys.sweep(store=store)
    first.assign(sensitivity=first.sensitivity + 1).to_zarr(store, mode="a")
    xr.testing.assert_identical(sd.open_results(store), first)
    toys.sweep(store=store)
    assert_same_estimates(xr.open_zarr(store).load(), first)


def test_a_variable_whose_axis_changes_is_set_aside_with_its_labels(toys, store):
    first = toys.sweep(store=store, theta=["k", "g"])
    xr.Dataset({"mine": first.stderr, "note": 7}).to_zarr(store, mode="a")
    xr.Dataset({"x": ("theta", [1, 2, 3])}).to_zarr(store, group="fit", mode="a")
    with pytest.warns(sd.SensdaskWarning, match=r"no longer fits its axes: mine\..*superseded-1"):
        toys.sweep(store=store, theta=["g", "k"])
    plain = xr.open_zarr(store, consolidated=False)
    assert "mine" not in plain and plain.note == 7
    assert xr.open_zarr(store, group="fit").x.values.tolist() == [1, 2, 3]
    aside = xr.open_zarr(store / "superseded-1", consolidated=False).mine.load()
    assert aside.sel(theta="k").item() == first.stderr.sel(theta="k").item()


def test_format_1_says_how_to_restore_erased_attributes_and_that_works(client, store):
    shutil.unpack_archive(FORMAT_1, store)
    before = sd.open_results(store)
    model = sd.Model.from_json(json.loads(before.attrs["model"]))
    keywords = json.loads(before.attrs["settings"]) | {"client": client, "progress": False}
    before.stderr.drop_vars("unbiased").rename("mine").to_zarr(store, mode="a")
    with pytest.raises(sd.StoreError, match=r"samples=2.*attrs.update"):
        sd.sweep(model, **keywords, store=store)

    with pytest.warns(sd.SensdaskWarning):
        r = sd.sweep(model, **keywords | {"samples": 2})
    zarr.open_group(store).attrs.update(r.attrs)
    after = sd.sweep(model, **keywords, store=store)
    xr.testing.assert_equal(after.sensitivity, before.sensitivity)
    plain = xr.open_zarr(store)
    assert plain.where(plain.reliable).mine.load().notnull().any()
