"""Chunks that overlap, against the whole solve."""

import dask.array as da
import distributed
import numpy as np
import pytest
import torch
import zarr

import torch_ogstv as T
from torch_ogstv.adapters.dask import map_layer

SIGMA = 0.1


def blocks(*shape):
    """Steps of about ten places along the last axis, and twelve along the others, in noise."""
    x = torch.rand([-(-n // 12) for n in shape[:-1]] + [-(-shape[-1] // 10)])
    for axis, n in enumerate(shape):
        x = x.repeat_interleave(10 if axis == len(shape) - 1 else 12, axis).narrow(axis, 0, n)
    return x + SIGMA * torch.randn(shape)


def distance(found, layer, y):
    """The RMS, in noise levels."""
    with torch.no_grad():
        return np.sqrt(np.mean(np.abs(found - layer(y).numpy()) ** 2)) / SIGMA


CASES = {
    "volume": (T.TV3d(0.06), (60, 50, 70), 30),
    "groups": (T.OGSTV3d(0.005), (60, 20, 50), 25),
    "colour": (T.OGSTV2d(0.015, opponent=True), (2, 3, 90, 70), (1, 1, 40, 40)),
    "learned": (T.TV2d([0.05, 0.08], channels=2, learn="lam"), (2, 90, 70), (1, 45, 35)),
    "for each sample": (T.TV2d(torch.tensor([0.05, 0.08]).view(2, 1, 1)), (2, 90, 70), (1, 45, 45)),
    "circular": (T.OGSTV2d(0.015, boundary="circular"), (90, 70), (45, 70)),
    "blur": (T.OGSTV2d(0.01, psf=torch.ones(3, 3) / 9), (90, 70), 45),
    "few steps": (T.OGSTV2d(0.015, iters=12), (2, 90, 70), (1, 45, 35)),
    "sequences": (T.TV1d(0.1, dim=1), (2, 300, 5), (1, 100, 2)),
}


@pytest.mark.parametrize("name", CASES)
def test_chunks_match_the_whole_within_a_hundredth_of_the_noise(name):
    layer, shape, chunks = CASES[name]
    y = blocks(*shape)
    lazy = map_layer(layer, da.from_array(y.numpy(), chunks))
    assert (lazy.shape, lazy.dtype) == (shape, np.float32)
    assert distance(lazy.compute(scheduler="threads"), layer, y) < 0.01


def test_the_overlap_is_what_makes_them_match():
    layer, y = T.TV2d(0.08), blocks(90, 70)
    array = da.from_array(y.numpy(), 31)
    assert distance(map_layer(layer, array, overlap=0).compute(), layer, y) > 0.03
    assert (
        distance(map_layer(layer, array, overlap=(20, 24), device="cpu").compute(), layer, y) < 0.01
    )


def test_from_zarr_to_zarr_in_the_datas_own_units(tmp_path):
    counts = (1000 * blocks(40, 44, 48) + 500).numpy().astype(">u2")
    stored = zarr.create_array(tmp_path / "in.zarr", data=counts, chunks=(20, 22, 24))
    layer = T.TV3d(60.0)
    lazy = map_layer(layer, stored, overlap=12)
    expected = layer(torch.tensor(counts.astype(np.float32))).numpy()
    layer.lam = 0.0  # The array holds the layer as it was.
    lazy.to_zarr(tmp_path / "out.zarr")
    assert np.std(zarr.open(tmp_path / "out.zarr")[:] - expected) < 0.01 * 1000 * SIGMA


@pytest.mark.slow
def test_on_a_cluster_of_two_processes():
    layer, y = T.TV3d(0.06, learn="lam"), blocks(60, 50, 70)
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(host="127.0.0.1", processes=True, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        found = client.compute(map_layer(layer, da.from_array(y.numpy(), 30))).result()
    assert distance(found, layer, y) < 0.01


@pytest.mark.parametrize(
    ("layer", "options", "error", "message"),
    [
        (T.TV2d(0.1, psf=torch.ones(21, 3)), {}, ValueError, r"axis 0.*overlap=\(20, 2\)"),
        (T.TV2d(0.1, mask=torch.ones(64, 64)), {}, ValueError, "uniform mask"),
        (T.TV2d(0.1), {"overlap": (4, 4, 4)}, ValueError, "each of 2 axes"),
        (T.TV2d(0.1), {"overlap": -1}, ValueError, "non-negative"),
        (T.TV3d(0.1), {}, ValueError, "at least 3"),
        (T.TV2d(), {}, TypeError, "lam is None"),
        (T.TV2dLoss(), {}, TypeError, "denoise or restore"),
        (torch.nn.ReLU(), {}, TypeError, "is a ReLU"),
    ],
)
def test_refusals_come_before_any_work(layer, options, error, message):
    with pytest.raises(error, match=message):
        map_layer(layer, da.zeros((64, 64), chunks=32), **options)


def test_a_wide_psf_needs_no_overlap_along_an_axis_that_is_whole():
    layer = T.TV2d(0.1, psf=torch.ones(21, 3) / 63, iters=2)
    assert map_layer(layer, da.ones((64, 64), chunks=(64, 32))).mean().compute() == pytest.approx(1)


@pytest.mark.parametrize("layer", [T.TV2d(0.08), T.OGSShrink2d(0.03), T.TV1d(0.1)], ids=repr)
@pytest.mark.parametrize("masked", [False, True])
def test_gaps_are_no_data_and_come_back_as_they_were(layer, masked):
    y, gaps = blocks(60, 50), np.zeros((60, 50), bool)
    gaps[10:14, 28:32] = True
    values = np.where(gaps, -9999 if masked else np.nan, y.numpy())
    array = da.from_array(np.ma.masked_array(values, gaps) if masked else values, 30)
    found = map_layer(layer, array).compute(scheduler="sync")
    np.testing.assert_array_equal(np.ma.getdata(found)[gaps], values[gaps])
    np.testing.assert_array_equal(np.ma.getmaskarray(found), gaps & masked)
    seen = torch.tensor(~gaps)
    whole = layer(y, mask=seen) if hasattr(layer, "mask") else layer(y * seen)
    assert np.std(np.ma.getdata(found)[~gaps] - whole.numpy()[~gaps]) < 0.01 * SIGMA


def test_the_chunks_are_those_of_the_input():
    array = da.zeros((3, 100, 100), chunks=(1, 32, 32))
    assert map_layer(T.TV2d(0.1, couple_channels=True), array).chunks == array.chunks


@pytest.mark.parametrize(
    "options", [{}, {"opponent": True}, {"psf": torch.ones(3, 3) / 9}], ids=str
)
def test_a_few_steps_take_the_rho_of_the_whole(options):
    """The left is busier than the right, so by itself each would choose another."""
    y = blocks(2, 3, 96, 192) * torch.linspace(2, 0.3, 192)
    layer = T.OGSTV2d(0.02, iters=5, **options)
    found = map_layer(layer, da.from_array(y.numpy(), (1, 3, 96, 48))).compute()
    inside = (..., slice(8, -8))  # The first steps wrap around whatever they are given.
    assert np.std((found - layer(y).numpy())[inside]) < 0.02 * SIGMA
