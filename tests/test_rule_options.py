"""The rule for ``lam`` with each option: near the best, and the same in any units."""

from functools import partial

import pytest
import skimage.data
import torch
from torch.testing import assert_close

import torch_ogstv.functional as F
from benchmarks import odd_scenes
from benchmarks.degrade import blur, depth_maps, gaussian, noisy, trends

from layers import psnr

pytestmark = pytest.mark.slow

COLOUR = torch.tensor(skimage.data.astronaut()[40:232:2, 140:332:2] / 255).float().movedim(-1, 0)
GREY = COLOUR.mean(0)


def shortfall(layer, y, clean, **options):
    lam = F.suggest_lam(layer, y, **options)
    scores = [psnr(layer(y, k * lam, **options), clean) for k in (1, 0.4, 0.6, 0.8, 1.3, 1.7, 2.5)]
    return max(scores) - scores[0]


@pytest.mark.parametrize(
    ("layer", "clean", "options"),
    [
        (F.ogstv2d, GREY, {"nonconvexity": 0.4}),
        (F.gstv1d, GREY[::8].flatten(), {"nonconvexity": 0.4}),
        (F.ogstv2d, COLOUR, {"opponent": True}),
        (F.tv2d, COLOUR, {"opponent": True, "couple_channels": True}),
        (F.tv2d, COLOUR, {"opponent": True, "bounds": (0, 1)}),
        (F.tv2d, GREY, {"axis_weights": (10, 30)}),
        (F.tgv2d, GREY, {}),
    ],
    ids=lambda value: str(value) if isinstance(value, dict) else "",
)
def test_photographs(layer, clean, options):
    assert shortfall(layer, noisy(clean, 0.08), clean, **options) < 0.3


@pytest.mark.parametrize(("layer", "limit"), [(F.trend1d, 0.5), (F.tgv2d, 1)])
def test_smooth_scenes(layer, limit):
    signals, scenes = trends(9, 1000), depth_maps(2, 64)
    inputs = {F.trend1d: (noisy(signals, 0.1), signals), F.tgv2d: (noisy(scenes, 0.02), scenes)}
    assert shortfall(layer, *inputs[layer]) < limit


def test_opponent_channels_have_a_lam_each_and_gain():
    y = noisy(COLOUR.expand(2, -1, -1, -1), 0.1)
    lam = F.suggest_lam(F.ogstv2d, y, opponent=True)
    assert lam.shape == (2, 3, 1, 1)
    assert_close(F.suggest_lam(F.ogstv2d, y, opponent=True, bounds=(0, 1)), lam)
    coupled = F.ogstv2d(y, F.suggest_lam(F.ogstv2d, y, couple_channels=True), couple_channels=True)
    assert psnr(F.ogstv2d(y, lam, opponent=True), COLOUR) > psnr(coupled, COLOUR) + 0.7


def test_a_freed_axis_leaves_the_rule_for_slices():
    y = noisy(GREY.expand(6, -1, -1), 0.1)
    expected = F.suggest_lam(F.tv2d, y).mean() / 2
    found = F.suggest_lam(F.tv3d, y, axis_weights=(0, 2, 2))
    assert found.item() == pytest.approx(expected.item(), rel=0.05)


@pytest.mark.parametrize("psf", [None, gaussian(5, 1)], ids=["sharp", "blurred"])
@pytest.mark.parametrize("peak", [2, 200])
def test_photons(peak, psf):
    y = torch.poisson(peak * (GREY if psf is None else blur(GREY, psf)))
    options = {"fidelity": "poisson", "psf": psf, "boundary": "circular"}
    assert shortfall(F.tv2d, y, peak * GREY, **options) < 0.4
    lam = F.suggest_lam(F.tv2d, y, **options)
    assert_close(F.suggest_lam(F.tv2d, y / 77, **options), lam, rtol=0.01, atol=0)
    y[5, 7] = 1e6
    assert_close(F.suggest_lam(F.tv2d, y, **options), lam, rtol=0.5, atol=0)


def star_field():
    sky = torch.full((96, 96), 2.0)
    sky[torch.randint(96, (20,)), torch.randint(96, (20,))] += torch.logspace(2, 4.5, 20)
    return blur(sky, gaussian(9, 1.2))


def test_photons_of_a_star_field():
    sky = star_field()
    assert shortfall(F.tv2d, torch.poisson(sky), sky, fidelity="poisson") < 1


def test_stars_are_not_dimmed_for_the_sake_of_the_sky():
    y = torch.poisson(star_field())
    x = F.tv2d(y, F.suggest_lam(F.tv2d, y, fidelity="poisson"), fidelity="poisson")
    assert x.max() > 0.9 * y.max()


@pytest.mark.parametrize("kind", ["trends", "rows"])
@pytest.mark.parametrize("layer", [F.tv1d, F.gstv1d, F.trend1d])
def test_signals_with_gaps_and_weights(layer, kind):
    y = noisy(trends(3, 4000), 0.1) if kind == "trends" else noisy(GREY.view(3, -1), 0.05)
    mask = torch.rand_like(y) < 0.9
    expected = F.suggest_lam(layer, y)
    found = F.suggest_lam(layer, y.masked_fill(~mask, -9999), mask=1e-3 * mask)
    assert_close(found, 1e-3 * expected, rtol=0.3, atol=0)


SCENES = [
    pytest.param(column, make, id=f"{title}-{scene}-{name}".replace("`", ""))
    for title, (scenes, columns) in odd_scenes.TABLES.items()
    for scene, make in scenes.items()
    for name, column in columns.items()
]


@pytest.mark.parametrize(("column", "make"), SCENES)
def test_the_rule_does_no_harm(column, make):
    """Where nothing can be gained, a draw of the noise may cost a few percent."""
    assert odd_scenes.error_ratios(column, make)[0] < 1.05


@pytest.mark.parametrize(
    ("title", "scene", "name", "limit"),
    [
        ("signals", "one jump", "`trend1d`", 0.4),
        ("signals", "one peak", "`trend1d`", 0.4),
        ("signals", "a burst", "`trend1d`", 0.5),
        ("signals", "a jump, half seen", "`trend1d`", 0.4),
        ("images", "depth, 40% seen", "`tgv2d`", 0.4),
        ("counts", "10 photons a level", "`tv2d`", 0.8),
        ("counts", "a black level", "`tv2d`", 0.45),
        ("counts", "the same, with a black level", "`ogstv2d`", 0.2),
    ],
)
def test_the_rule_gains_outside_its_fit(title, scene, name, limit):
    scenes, columns = odd_scenes.TABLES[title]
    assert odd_scenes.error_ratios(columns[name], scenes[scene])[0] < limit


def test_sparse_depth_needs_no_sigma():
    clean, y, mask = odd_scenes.IMAGES["depth, 5% seen"]()

    def score(sigma):
        lam = F.suggest_lam(F.tgv2d, y, mask=mask, sigma=sigma)
        return psnr(F.tgv2d(y, lam, mask=mask, iters=400), clean)

    assert score(None) > score(0.002) - 1


def test_a_search_leaves_the_other_samples_to_the_rule():
    t = torch.linspace(0, 1, 2000)
    y = noisy(torch.stack([t.square(), t + 10 * (t > 0.5)]), 0.1)
    lam, by_rule = F.suggest_lam(F.trend1d, y), torch.vmap(partial(F.suggest_lam, F.trend1d))(y)
    assert_close(lam[0], by_rule[0])
    assert lam[1] < by_rule[1] / 5


def test_blurred_stars_get_a_warning():
    with pytest.warns(UserWarning, match="unlike the photographs"):
        F.suggest_lam(F.tv2d, torch.poisson(star_field()), psf=gaussian(9, 1.2), fidelity="poisson")


@pytest.mark.parametrize("seen", [1, 0.3, 0.03])
@pytest.mark.parametrize("shape", [(40_000,), (200, 200), (30, 40, 40)])
def test_slopes_are_not_read_as_noise(shape, seen):
    places = torch.meshgrid(*(torch.linspace(0, 1, n).double() for n in shape), indexing="ij")
    y = noisy(100 * sum(places) + 5 * places[0] * places[-1], 0.01)
    y[torch.rand(shape) > seen] = torch.nan
    assert F.estimate_noise(y, len(shape)).item() == pytest.approx(0.01, rel=0.15)


@pytest.mark.parametrize(
    ("scale", "options"),
    [
        (65535, {"fidelity": "l1"}),
        (1e-4, {"fidelity": "l1"}),
        (1, {"axis_weights": (1e4, 1e4)}),
        (1, {"axis_weights": (1e-4, 1e-4)}),
        (1, {"group_weights": [[1e4]]}),
    ],
    ids=str,
)
def test_sure_lam_searches_in_the_units_of_lam(scale, options):
    y = noisy(GREY[:64, :64], 0.1)
    plain = {"fidelity": options.get("fidelity", "l2")}

    def score(scale, options):
        arguments = {"group_size": 1, "iters": 60, **options}
        x = F.ogstv2d(scale * y, F.sure_lam(F.ogstv2d, scale * y, **arguments), **arguments)
        return psnr(x / scale, GREY[:64, :64])

    assert score(scale, options) > max(score(1, plain) - 0.3, psnr(y, GREY[:64, :64]) + 3)
