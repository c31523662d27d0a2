from pathlib import Path

import pytest
import yaml

from tests.support import ROOT
from zoo.cli import main


@pytest.fixture
def settings(capsys):
    """What `prom fit --print-config` shows for a config's text and some options."""

    def read(text, *options):
        Path("config.yaml").write_text(text or "{}", "utf-8")
        with pytest.raises(SystemExit):
            main(["fit", "--config", "config.yaml", *map(str, options), "--print_config"])
        return yaml.safe_load(capsys.readouterr().out)

    return read


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        *((text, text) for text in ("2024-01-05", "1.10", "007", "no", "1e3", "12:30", r"D:\new")),
        (r"'D:\new'", r"D:\new"),
        (r'"D:\\new"', r"D:\new"),
        (r'"caf\xE9 \u2615"', "café ☕"),
        ("'#1'", "#1"),
        ("'null'", "null"),
        ("null", None),
    ],
)
def test_text_is_read_as_typed(settings, typed, meant):
    read = settings(f"out: {typed}\ndata:\n  root: {typed}\n")
    assert read["out"] == read["data"]["root"] == meant


def test_text_inside_lists_and_objects_is_read_as_typed(settings):
    logger = "{class_path: CSVLogger, init_args: {save_dir: 2024-01-05, name: 1.10}}"
    read = settings(f"scheme: {{exclude: [1.10, 2]}}\ntrainer: {{logger: {logger}}}")
    arguments = read["trainer"]["logger"]["init_args"]
    assert read["scheme"]["exclude"] == ["1.10", "2"]
    assert (arguments["save_dir"], arguments["name"]) == ("2024-01-05", "1.10")


def test_a_plain_meaning_is_enough(settings):
    read = settings("trainer:\nmodel:\n  optimizer: AdamW\nscheme:\n  exclude: '*.fc'\nepochs: 010")
    assert (read["model"]["optimizer"], read["scheme"]["exclude"]) == ("adamw", ["*.fc"])
    assert read["trainer"]["max_epochs"] == 10
    assert settings("{}") == settings("scheme: {exclude: }")
    assert settings("model: {<<: {lr: 1, gamma: 0.5}, lr: 2}") == settings(
        "model: {lr: 2, gamma: 0.5}"
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("model:\n  lr: 1\n  lr: 2", "Line 3 of config.yaml repeats 'lr' from line 2"),
        ("model: {lr: 1}\nmodel: {gamma: 1}", "Line 2 of config.yaml repeats 'model'"),
        ("epochs: 1\ntrainer: {max_epochs: 2}", "Line 2 of config.yaml: trainer.max_epochs is set"),
        ('float: true\ndata: {root: "D:\\new"}', 'Line 2 of config.yaml has "D:\\new"'),
        ('out: "build\\x64"', "single quotes"),
        ("out: !important run", "Line 1 of config.yaml has !important run"),
        ("\nlr: 0,001", "Line 2 of config.yaml: model.lr takes a number, not '0,001'"),
        ("model:\n  gamma:", "Line 2 of config.yaml: model.gamma takes a number, not nothing"),
        ("", "must hold settings"),
        ("data:\n  root:\xa0a\n  seed: 1", "Line 2 has a no-break space"),
        ("```yaml\nlr: 1\n```", "Remove the ``` lines"),
        ("scheme: {exclude: &a [*a]}", "nests without end"),
    ],
)
def test_what_could_be_misread_is_refused_with_its_line(prom, text, message):
    Path("config.yaml").write_text(text, "utf-8")
    status, _, errors = prom("fit", "--config", "config.yaml")
    assert (status, errors.count("\n")) == (2, 1)
    assert message in errors


def test_a_config_past_the_limits_is_refused(prom):
    with Path("huge.yaml").open("wb") as file:
        file.truncate(50_001)
    assert "at most 50,000 bytes" in prom("fit", "--config", "huge.yaml")[2]
    Path("aliases.yaml").write_text(f"scheme: {{exclude: [&a {'x' * 9000}{', *a' * 12}]}}")
    assert "more than 100,000 characters" in prom("fit", "--config", "aliases.yaml")[2]
    Path("long.yaml").write_text(f"scheme: {{exclude: [{'a, ' * 2000}]}}")
    assert "2,000 names and values" in prom("fit", "--config", "long.yaml")[2]


def test_short_options_are_the_long_ones_and_the_later_wins(settings):
    short = ("--batch-size", 4, "--image_size=48", "--lr", 0.5, "--device", "cuda:1", "--float")
    long = ("--data.batch_size", 4, "--data.image-size", 48, "--model.lr=0.5", "--float", "true")
    devices = ("--trainer.accelerator", "cuda", "--trainer.devices", "[1]")
    assert settings("", *short) == settings("", *long, *devices) != settings("")
    for options in (("--lr", 1, "--model.lr", 2), ("--model.lr", 1, "--lr", 2)):
        assert settings("lr: 3", *options)["model"]["lr"] == 2
    read = settings("recipe: starter\nlr: 3", "--recipe", "finetune")
    assert (read["model"]["lr"], read["model"]["optimizer"]) == (3, "muon")


def test_options_reach_inside_a_setting(settings):
    stopping = ("--trainer.callbacks+=EarlyStopping", "--trainer.callbacks.monitor", "val/loss")
    read = settings("", *stopping, "--trainer.callbacks.min-delta=0.5", "--scheme", "{prelu: no}")
    [callback] = read["trainer"]["callbacks"]
    assert {"monitor": "val/loss", "min_delta": 0.5}.items() <= callback["init_args"].items()
    assert read["scheme"]["prelu"] is False
    assert settings(yaml.safe_dump(read)) == read


def test_a_config_of_the_first_release_keeps_every_value(settings):
    text = (ROOT / "tests/fixtures/v1-run.yaml").read_text()
    read = settings(text)
    for name, saved in yaml.safe_load(text).items():
        assert saved.items() <= read[name].items() if type(saved) is dict else saved == read[name]


def test_the_help_fits_one_screen_and_the_full_list_is_behind_a_flag(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    with pytest.raises(SystemExit):
        main(["fit", "--help"])
    short = capsys.readouterr().out
    assert len(short.splitlines()) <= 24
    assert all(f"--{name} " in short for name in ("batch-size", "lr", "device", "patience"))
    with pytest.raises(SystemExit):
        main(["fit", "--help-all"])
    assert "--trainer.gradient_clip_val" in capsys.readouterr().out


def test_a_tables_columns_have_short_options(settings):
    data = settings("", "--path-column", "file", "--label-column=1", "--split-column", "none")[
        "data"
    ]
    assert [data[f"{kind}_column"] for kind in ("path", "label", "split")] == ["file", "1", "none"]
