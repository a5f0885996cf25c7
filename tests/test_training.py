"""The recipes, run as a user would run them."""

import csv
import os
import re
import runpy
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import skimage.data
import torch
from PIL import Image

from torch_ogstv._estimation.blind.estimator import ensemble
from torch_ogstv.models import OGSNet, _restoration
from training.data import Folder
from training.soap import Soap

from layers import known_fault

ROOT = Path(__file__).parents[1]

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*found in sys.modules")]


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "images").mkdir()
    for index in range(6):
        Image.fromarray(skimage.data.astronaut()[60 * index :, 150:][:48, :48]).save(
            folder / f"{index}.png"
        )
    return folder


@pytest.fixture
def train(monkeypatch):
    def train(recipe, *args):
        monkeypatch.setattr(sys, "argv", [recipe, *map(str, args)])
        runpy.run_module(f"training.{recipe}", run_name="__main__")

    return train


def weights(run):
    return torch.load(run / "weights.pt", weights_only=True)


def short(folder, run):
    return [
        str(x)
        for x in (folder, "--out", run, "--crop", 16, "--steps", 6, "--every", 2, "--device", "cpu")
    ]


STARTS_AHEAD = known_fault("Untrained, it beats its baseline here; 20 updates cost it 0.16 dB.")


@pytest.mark.parametrize(
    ("recipe", "steps"),
    [
        *((recipe, 20) for recipe in ("ogsnet", "lam_map", "signals")),
        pytest.param("deblur", 20, marks=STARTS_AHEAD),
        ("deblur", 100),
    ],
)
def test_the_loss_falls(recipe, steps, train, folder, tmp_path, capsys):
    images = [] if recipe == "signals" else [folder, "--crop", 32]
    train(recipe, *images, "--out", tmp_path, "--steps", steps)
    with (tmp_path / "log.csv").open() as file:
        first, last = (float(row["validation_loss"]) for row in csv.DictReader(file))
    assert last < first
    assert (tmp_path / "curves.png").exists()
    assert "baseline" in capsys.readouterr().out


def test_an_interrupted_run_resumes_to_the_same_result(train, folder, tmp_path, monkeypatch):
    train("ogsnet", *short(folder, tmp_path / "whole"))
    save, calls = torch.save, []

    def die_while_saving(content, file):
        calls.append(file)
        if len(calls) == 6:  # The checkpoint of step 4.
            file.write(b"half")
            raise KeyboardInterrupt
        save(content, file)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(torch, "save", die_while_saving)
        train("ogsnet", *short(folder, tmp_path / "broken"))
    train("ogsnet", *short(folder, tmp_path / "broken"))
    torch.testing.assert_close(
        weights(tmp_path / "broken"), weights(tmp_path / "whole"), rtol=0, atol=0
    )
    OGSNet().load_state_dict(weights(tmp_path / "whole"))
    with pytest.raises(SystemExit, match="a run with --seed 0"):
        train("ogsnet", *short(folder, tmp_path / "whole"), "--seed", 1)


def test_the_colour_recipe_learns_and_resumes_with_no_images_kept(train, folder, tmp_path):
    options = ["--name", "rgb", "--pictures", 3, "--batch", 4, "--steps", 12, "--every", 6]
    train("ogsnet", *short(folder, tmp_path / "whole"), *options)
    train("ogsnet", *short(folder, tmp_path / "parts"), *options, "--stop-after", 6)
    train("ogsnet", *short(folder, tmp_path / "parts"), *options, "--memory", 0)
    whole = torch.load(tmp_path / "whole/checkpoint.pt", weights_only=True)
    torch.testing.assert_close(weights(tmp_path / "parts"), whole["model"], rtol=0, atol=0)
    assert whole["log"][-1]["validation_psnr"] > whole["log"][0]["validation_psnr"] + 1
    OGSNet(name="rgb").load_state_dict(whole["model"])


def test_a_run_starts_from_the_given_weights(train, folder, tmp_path):
    torch.save(start := OGSNet.pretrained().state_dict(), path := tmp_path / "start.pt")
    train("ogsnet", *short(folder, tmp_path), "--start", path, "--lr", 1e-6)
    torch.testing.assert_close(weights(tmp_path), dict(start), rtol=0, atol=1e-4)
    with pytest.raises(SystemExit, match="does not hold this model's weights"):
        train("lam_map", *short(folder, tmp_path / "other"), "--start", path)


def test_the_noise_estimator_learns(train, tmp_path, capsys):
    for index in range(3):
        Image.fromarray(skimage.data.astronaut()[120 * index :][:200, :200]).save(
            tmp_path / f"{index}.png"
        )
    threads = torch.get_num_threads()
    train("noise", tmp_path, "--out", tmp_path / "estimator.pt", "--pictures", 40, "--steps", 50)
    torch.set_num_threads(threads)
    losses = [float(x) for x in re.findall(r"training ([\d.]+)", capsys.readouterr().out)]
    assert losses[-1] < losses[0]
    ensemble().load_state_dict(torch.load(tmp_path / "estimator.pt", weights_only=True))


@pytest.mark.parametrize("name", ["grey", "rgb"])
@pytest.mark.parametrize("recipe", ["filler", "sharpener"])
def test_the_first_guesses_learn(recipe, name, train, folder, tmp_path):
    train(recipe, folder, "--crop", 32, "--out", tmp_path, "--name", name, "--steps", 12)
    log = torch.load(tmp_path / "checkpoint.pt", weights_only=True)["log"]
    assert log[-1]["validation_loss"] < log[0]["validation_loss"]


def test_the_schedules_are_printed_as_the_library_holds_them(train, folder, capsys):
    train("schedule", folder, "--crop", 40, "--examples", 1)
    printed = eval("{" + ",".join(capsys.readouterr().out.splitlines()) + "}")
    for name, schedule in _restoration.SCHEDULES.items():
        assert torch.tensor(printed[name]).shape == torch.tensor(schedule).shape


def test_a_folder_keeps_only_what_fits(folder):
    images = Folder(folder, colour=True, memory=2.5 * 4 * 3 * 48 * 48)
    assert not images.kept
    assert [image.shape for image in images] == [(3, 48, 48)] * 6
    assert len(images.kept) == 2


def test_soap_solves_an_ill_conditioned_problem_that_adam_does_not():
    inputs = torch.linalg.qr(torch.randn(8, 8).double()).Q * torch.logspace(0, -2, 8)
    target = torch.randn(4, 8)
    errors = []
    for kind in (Soap, torch.optim.Adam):
        weight = torch.nn.Parameter(torch.zeros(4, 8).double())
        optimiser = kind([weight])
        for step in range(300):
            optimiser.param_groups[0]["lr"] = 0.1 * (1 - step / 300)
            optimiser.zero_grad()
            ((weight - target) @ inputs).square().sum().backward()
            optimiser.step()
        errors.append((weight - target).norm() / target.norm())
    assert errors[0] < 0.02
    assert errors[1] > 0.1


def test_a_released_run_of_ogsnet_resumes(train, folder, tmp_path):
    """Its checkpoint knows of no names, and holds each step back without an axis."""
    train("ogsnet", *short(folder, tmp_path), "--stop-after", 2)
    checkpoint = torch.load(tmp_path / "checkpoint.pt", weights_only=True)
    del checkpoint["settings"]["name"], checkpoint["settings"]["pictures"]
    for values in (checkpoint["model"], *checkpoint["optimiser"]["state"].values()):
        values.update({key: x[0] for key, x in values.items() if x.shape == (1,)})
    torch.save(checkpoint, tmp_path / "checkpoint.pt")
    with pytest.raises(SystemExit, match="a run with --name small"):
        train("ogsnet", *short(folder, tmp_path), "--name", "grey", "--pictures", 0)
    train("ogsnet", *short(folder, tmp_path))
    train("ogsnet", *short(folder, tmp_path / "whole"))
    torch.testing.assert_close(weights(tmp_path), weights(tmp_path / "whole"), rtol=0, atol=0)


def test_a_stored_checkpoint_resumes(train, tmp_path):
    shutil.copy(ROOT / "tests/stored/checkpoint-1.pt", tmp_path / "checkpoint.pt")
    train("signals", "--out", tmp_path, "--steps", 4)
    checkpoint = torch.load(tmp_path / "checkpoint.pt", weights_only=True)
    assert [row["step"] for row in checkpoint["log"]] == [0, 2, 4]
    torch.save(checkpoint | {"version": 99}, tmp_path / "checkpoint.pt")
    with pytest.raises(SystemExit, match="format version 99"):
        train("signals", "--out", tmp_path, "--steps", 4)


def test_a_stored_run_of_deblurring_resumes(train, folder, tmp_path):
    shutil.copy(ROOT / "tests/stored/checkpoint-deblur-3.pt", tmp_path / "checkpoint.pt")
    stored = torch.load(tmp_path / "checkpoint.pt", weights_only=True)
    train("deblur", folder, "--out", tmp_path, "--crop", 32, "--steps", 4)
    log = torch.load(tmp_path / "checkpoint.pt", weights_only=True)["log"]
    assert [row["step"] for row in log] == [0, 2, 4]
    assert log[1] == stored["log"][1]
    assert weights(tmp_path).keys() == stored["model"].keys()


@pytest.mark.parametrize("stored", ["checkpoint", "weights"])
def test_a_stored_run_of_the_first_deblurring_model_goes_on(stored, train, folder, tmp_path):
    checkpoint = ROOT / "tests/stored/checkpoint-deblur-1.pt"
    model = torch.load(checkpoint, weights_only=True)["model"]
    torch.save(model, tmp_path / "start.pt")
    start = ["--start", tmp_path / "start.pt"] * (stored == "weights")
    if stored == "checkpoint":
        shutil.copy(checkpoint, tmp_path / "checkpoint.pt")
    train("deblur", folder, "--out", tmp_path, "--crop", 32, "--steps", 4, *start)
    assert weights(tmp_path).keys() == model.keys()
    assert not torch.equal(weights(tmp_path)["feedback"], model["feedback"])


def test_two_processes_make_the_update_of_one(train, folder, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    launcher = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
    ]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    command = [
        *launcher,
        "-m",
        "training.ogsnet",
        *short(folder, tmp_path / "two"),
        "--stop-after=1",
    ]
    subprocess.run(command, cwd=ROOT, env=environment, check=True, timeout=300)
    train("ogsnet", *short(folder, tmp_path / "one"), "--stop-after=1")

    # Adam's first step is nearly the sign of the gradient, so its running mean is checked as well.
    one, two = (
        torch.load(tmp_path / name / "checkpoint.pt", weights_only=True) for name in ("one", "two")
    )
    torch.testing.assert_close(
        two["optimiser"]["state"], one["optimiser"]["state"], rtol=1e-3, atol=1e-9
    )
    torch.testing.assert_close(two["model"], one["model"], rtol=0, atol=1e-3)
    assert (one["model"]["stages.0.analysis"] - OGSNet().stages[0].analysis).abs().mean() > 1e-2


def test_bad_folders_get_a_clear_message(train, folder, tmp_path):
    (tmp_path / "empty").mkdir()
    with pytest.raises(SystemExit, match="holds no images"):
        train("ogsnet", tmp_path / "empty", "--out", tmp_path)
    with pytest.raises(SystemExit, match="smaller than 60 pixels"):
        train("ogsnet", folder, "--out", tmp_path)
    (folder / "3.png").write_bytes((folder / "3.png").read_bytes()[:200])
    with pytest.raises(SystemExit, match=r"3\.png cannot be read as an image"):
        train("ogsnet", *short(folder, tmp_path))
