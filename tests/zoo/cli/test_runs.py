import shutil
from pathlib import Path

import filelock
import numpy as np
import pytest
import torch
from PIL import Image

import zoo
from lightning_prom import save_packed
from tests.support import CLASSES, QUICK_FIT, ROOT, SMALLEST, write_photos
from zoo.cli import main, runs
from zoo.cli.fit.curves import curves_figure, read_curves
from zoo.manifest import Manifest, manifest_in
from zoo.model_files import locate

SETTINGS = ("--model", SMALLEST, *QUICK_FIT, "--lr", "0.002", "--scheme.exclude", "classifier.*")


@pytest.fixture(scope="module")
def finished(tmp_path_factory, photos):
    folder = tmp_path_factory.mktemp("finished") / "run"
    assert main(["fit", *SETTINGS, "--data", str(photos), "--out", str(folder)]) == 0
    return folder


@pytest.fixture
def run(finished):
    return Path(shutil.copytree(finished, "run"))


def last(run):
    return torch.load(run / "last.ckpt", weights_only=True)


def test_runs_that_start_together_never_share_a_folder(prom, photos):
    taken = Path("runs", SMALLEST)
    (taken / "logs").mkdir(parents=True)
    command = ("fit", *SETTINGS, "--data", photos, "--trainer.max_steps", 1)
    with filelock.FileLock(taken / "logs/.lock"):  # as another process holds it
        assert "Another run is using" in prom(*command, "--out", taken)[2]
        assert prom(*command)[0] == 0
    assert not runs.holds_a_run(taken)
    assert runs.holds_a_run(Path(f"{taken}-2"))


def test_a_folder_is_locked_while_it_is_claimed():
    with runs.claimed(None, "name", resume=False) as folder, pytest.raises(filelock.Timeout):
        filelock.FileLock(folder / "logs/.lock").acquire(timeout=0)
    with filelock.FileLock(folder / "logs/.lock", timeout=0) as lock:
        assert lock.is_locked


def test_resuming_needs_only_the_folder_and_the_curves_span_both_parts(prom, run):
    status, output, errors = prom("fit", "--resume", run, "--epochs", 2)
    assert (status, errors) == (0, "")
    assert (last(run)["global_step"], last(run)["hyper_parameters"]["lr"]) == (6, 0.002)
    assert zoo.load(run / "last.ckpt").info.input_size == (3, 32, 32)
    assert list(read_curves(run)["val/top1"]) == [3, 6]
    assert list(read_curves(run)["train/lr"]) == [1, 2, 3, 4, 5, 6]
    drawn = {line.get_gid() for axes in curves_figure(read_curves(run)).axes for line in axes.lines}
    assert drawn == {"train/loss", "val/loss", "val/top1", "train/lr", "prom/zero", "reset"}
    assert "run/logs/curves.png" in output
    assert len(Image.open(run / "logs/curves.png").getcolors(10**6)) > 100


def test_a_moved_run_remembers_its_best_score(prom, run):
    checkpoint, best = last(run), (run / "best.ckpt").read_bytes()
    [state] = [state for state in checkpoint["callbacks"].values() if state.get("monitor")]
    state["best_k_models"] = dict.fromkeys(state["best_k_models"], torch.tensor(1.0))
    torch.save(checkpoint, run / "last.ckpt")
    assert prom("fit", "--resume", run, "--epochs", 2)[0] == 0
    assert (run / "best.ckpt").read_bytes() == best


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("--lr", 0.001), "model.lr was 0.002 and is now 0.001"),  # the default, but given
        (("--image-size", 48), "data.image_size was 32 and is now 48"),
        (("--scheme.exclude+=features.0",), "scheme.exclude was"),
        (("--trainer.callbacks+=LearningRateMonitor",), "trainer.callbacks was not set"),
        (("--out", "other"), "Leave out --out"),
    ],
)
def test_resuming_with_other_settings_is_refused(prom, run, change, message):
    status, _, errors = prom("fit", "--resume", run, *change)
    assert status == 2
    assert message in errors
    assert len(runs.logged(run, "config.yaml")) == 1


def test_images_may_move_but_their_classes_may_not_change(prom, run, photos):
    [config] = runs.logged(run, "config.yaml")
    config.write_text(config.read_text().replace(str(photos), "gone"))
    write_photos(Path("renamed"), 3, ["blue", "green", "rose"])
    assert "(new: rose; missing: red)" in prom("fit", "--resume", run, "--data", "renamed")[2]
    assert prom("fit", "--resume", run, "--data", photos)[0] == 0


def test_photos_that_have_changed_are_named(prom, run, photos):
    [config] = runs.logged(run, "config.yaml")
    config.write_text(config.read_text().replace(str(photos), "copy"))
    root = Path(shutil.copytree(photos, "copy"))
    (root / "train/red/0.png").rename(root / "val/red/9.png")
    Image.new("RGB", (9, 9)).save(root / "train/blue/1.png")
    status, _, errors = prom("fit", "--resume", run, "--epochs", 2)
    assert status == 2
    assert "(new: val/red/9.png; missing: train/red/0.png; changed: train/blue/1.png)" in errors


def test_a_photo_that_has_changed_is_named_though_its_size_has_not(prom, run, photos):
    path = Path(shutil.copytree(photos, "copy"), "train/red/0.png")
    content = path.read_bytes()
    path.write_bytes(content[:500] + content[500:600][::-1] + content[600:])
    errors = prom("fit", "--resume", run, "--data", "copy", "--epochs", 2)[2]
    assert "(changed: train/red/0.png)" in errors


def test_settings_that_are_not_the_checkpoints_are_named(prom, run):
    [config] = runs.logged(run, "config.yaml")
    config.write_text(config.read_text().replace("lr: 0.002", "lr: 0.5"))
    assert "model.lr was 0.002 and is now 0.5" in prom("fit", "--resume", run, "--epochs", 2)[2]


def test_a_run_that_cannot_go_on_says_why(prom, run):
    status, output, _ = prom("fit", "--resume", run)
    assert (status, len(runs.logged(run, "config.yaml"))) == (0, 1)
    assert "it has finished epoch 1. Raise --epochs" in output
    assert "use --weights run/best.ckpt" in prom("fit", "--resume", run / "best.ckpt")[2]
    Manifest("distill").save(run)
    assert "Use prom distill --resume run" in prom("fit", "--resume", run)[2]


def test_a_run_that_mirrored_in_0_1_0_goes_on_mirroring(prom):
    write_photos(Path("photos/train"), 4)
    write_photos(Path("photos/val"), 2, seed=1)
    run = Path(shutil.copytree(ROOT / "tests/fixtures/82e152c/run", "run"))
    for epochs in (2, 3):
        assert prom("fit", "--resume", run, "--epochs", epochs)[0] == 0
        assert "augmentation: light" in runs.logged(run, "config.yaml")[-1].read_text()


def test_an_unfinished_run_of_0_2_0_keeps_its_checks_and_its_export_and_resumes(prom):
    """SIGTERM stopped it at step 3 of 8, and its last checkpoint was exported."""
    generator = np.random.default_rng(0)
    for index, name in enumerate(CLASSES):
        Path("photos", name).mkdir(parents=True)
        for number in range(14):
            pixels = generator.integers(0, 100, (40, 48, 3), dtype=np.uint8)
            pixels[..., 2 - index] += 150
            Image.fromarray(pixels).save(f"photos/{name}/{number}.bmp")  # of a size that is fixed
    run = Path(shutil.copytree(ROOT / "tests/fixtures/5b97921/fit-run", "run"))
    resume = ("fit", "--resume", run, "--data", "photos")
    assert locate(run)[0].name == "model.safetensors"
    assert "model.lr was 0.001 and is now 0.5" in prom(*resume, "--lr", 0.5)[2]
    Path("photos/red/0.bmp").rename("aside.bmp")
    assert "missing: red/0.bmp" in prom(*resume)[2]
    Path("aside.bmp").rename("photos/red/0.bmp")
    assert prom(*resume)[0] == 0
    assert (last(run)["global_step"], manifest_in(run).finished) == (8, True)
    assert locate(run)[0].name == "best.ckpt"


def test_a_folder_stands_for_its_export_until_the_run_trains_on(prom, run):
    packed = run / "model.safetensors"
    save_packed(zoo.load(run / "last.ckpt"), packed)
    assert prom("fit", "--resume", run)[0] == 0  # which has no step left
    assert locate(run)[0] == packed
    assert prom("fit", "--resume", run, "--epochs", 2, "--trainer.max_steps", 4)[0] == 0
    assert locate(shutil.copytree(run, "copy"))[0] == Path("copy/best.ckpt")
    save_packed(zoo.load(run / "last.ckpt"), packed)
    assert locate(run)[0] == packed


def test_a_run_needs_no_logs_to_resume_but_its_own_checkpoint(prom, run):
    shutil.rmtree(run / "logs")
    assert "it has finished epoch 1" in prom("fit", "--resume", run)[1]
    checkpoint = last(run)
    checkpoint["prom_fit"]["settings"]["model.lr"] = 0.5
    torch.save(checkpoint, run / "last.ckpt")
    assert "last.ckpt was made with other settings" in prom("fit", "--resume", run)[2]


@pytest.mark.parametrize("length", [0, 100_000])
def test_a_cut_off_checkpoint_is_named_and_the_advice_works(prom, run, length):
    (run / "last.ckpt").write_bytes((run / "last.ckpt").read_bytes()[:length])
    assert "run/last.ckpt is cut off" in prom("fit", "--resume", run)[2]
    (run / "last.ckpt").unlink()
    assert "from the checkpoint run/best.ckpt" in prom("fit", "--resume", run)[1]


def test_a_checkpoint_that_is_damaged_inside_is_named(prom, run):
    with (run / "last.ckpt").open("r+b") as file:
        file.seek(3_000_000)
        file.write(bytes(65536))
    status, _, errors = prom("fit", "--resume", run, "--epochs", 2)
    assert (status, "run/last.ckpt is damaged" in errors) == (2, True)


def test_a_figure_is_stored_with_its_source_its_count_and_whether_it_chose(prom, run, photos):
    def exported(model, data):
        assert prom("export", model, "m.safetensors", "--data", data, "--force")[0] == 0
        info = zoo.load("m.safetensors").info
        return info.measured_on, info.measured_count, info.chose_checkpoint

    write_photos(Path("other/val"), 2, seed=2)
    assert exported(run, photos) == (None, 9, True)
    assert exported(run, "other") == ("local images", 6, False)
    assert zoo.load(run / "last.ckpt").info.chose_checkpoint is False


def test_patience_ends_a_run_that_does_not_improve(prom, photos):
    Path("one/val").mkdir(parents=True)
    Path("one/train").symlink_to(photos / "train")
    for name in ("red", "green", "blue"):  # the same images in each class, so top-1 is always 1/3
        shutil.copytree(photos / "val/red", f"one/val/{name}")
    options = ("--data", "one", "--epochs", 9, "--patience", 1, "--trainer.limit_train_batches", 1)
    assert prom("fit", *SETTINGS, *options, "--out", "run")[0] == 0
    assert last(Path("run"))["epoch"] == 1
    assert "it stopped early" in prom("fit", "--resume", "run")[1]


def test_the_curves_show_what_was_logged_and_mark_the_reset():
    header = "step,train/loss,val/top1,train/lr,train/weight_decay\n"
    logs = {2: "0,3,,0.3,0.05\n1,2,0.5,0.2,0.05\n2,9,0.9,9,0.05\n3,", 10: "2,1,,0.1,0\n"}
    for version, rows in logs.items():
        Path(f"logs/version_{version}").mkdir(parents=True)
        Path(f"logs/version_{version}/metrics.csv").write_text(header + rows)
    figure = curves_figure(read_curves(Path()))
    drawn = {line.get_gid(): line.get_xydata().tolist() for a in figure.axes for line in a.lines}
    assert drawn == {
        "train/loss": [[1, 3], [2, 2], [3, 1]],
        "val/top1": [[2, 0.5]],
        "train/lr": [[1, 0.3], [2, 0.2], [3, 0.1]],
        "reset": [[3, 0], [3, 1]],
    }
