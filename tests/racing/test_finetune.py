"""recipes/finetune.py on a user's file, with a tiny model in place of the pretrained one."""

import json
import random
import sys

import pytest

from tests.commands import ROOT, TORCHRUN, shell

WORDS = {"fruit": ["apple", "pear", "plum"], "tool": ["saw", "drill", "file"], "NA": ["no", "nil"]}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("launcher", "flags", "settings"),
    [
        ([sys.executable], ["--agents=2"], ["compress=lowrank", "rank=4"]),
        ([*TORCHRUN, "--nproc-per-node=2"], [], ["local_steps=2", "compress=int8"]),
    ],
    ids=["python", "torchrun"],
)
def test_the_fine_tune_reads_a_csv(tmp_path, launcher, flags, settings):
    transformers = pytest.importorskip("transformers")
    vocabulary = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]"]
    vocabulary += [word for words in WORDS.values() for word in words]
    sizes = {"hidden_size": 16, "num_attention_heads": 2, "intermediate_size": 16}
    transformers.set_seed(0)
    config = transformers.BertConfig(vocab_size=len(vocabulary), num_hidden_layers=2, **sizes)
    transformers.BertModel(config).save_pretrained(tmp_path / "tiny")
    (tmp_path / "tiny/vocab.txt").write_text("\n".join(vocabulary))

    draw = random.Random(0)
    lines = ["id; message; kind;", "0;;fruit;"]
    for kind in list(WORDS) * 60:
        lines.append(f'{len(lines)};"{" ".join(draw.choices(WORDS[kind], k=4))}";{kind};')
    (tmp_path / "texts.csv").write_text("\r\n".join(lines), encoding="utf-8-sig")

    flags = [*flags, "--csv=texts.csv", "--model=tiny", "--steps=60", "--lr=0.01", "--out=out"]
    flags += ["--method", "ddp", "PPCM", *(f"--{each.replace('_', '-')}" for each in settings)]
    printed = shell(*launcher, ROOT / "recipes/finetune.py", *flags, cwd=tmp_path).out
    assert printed.count("180 texts in 'message', of 3 classes in 'kind'") == 1
    rows = json.loads((tmp_path / "out/compare.json").read_text())
    assert list(rows) == ["ddp-lr=0.01", "-".join(["PPCM-lr=0.01", *settings])]
    assert [row["accuracy"] for row in rows.values()] == [1, 1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"Export of May,,\nid,text,label\n" + b"1,a pear,fruit\n2,a saw,tool\n" * 9, "must name"),
        ("text,label\nгруша,фрукт\nпила,метал\n".encode("cp1251"), "not in UTF-8"),
    ],
    ids=["a title", "another encoding"],
)
def test_the_fine_tune_refuses_a_file_that_it_would_misread(tmp_path, content, message):
    pytest.importorskip("transformers")
    (tmp_path / "texts.csv").write_bytes(content)
    words = [sys.executable, ROOT / "recipes/finetune.py", "--csv=texts.csv"]
    assert message in shell(*words, cwd=tmp_path, status=2).err
