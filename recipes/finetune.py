"""python recipes/finetune.py --method ddp PPCM; tensorboard --logdir logs

Fine-tunes a pretrained MiniLM to classify texts under each method, and compares them. It runs under
`torchrun --nproc-per-node 4` too, and needs `transformers`. Give it your texts with `--csv`, or it
learns which of eight libraries a docstring's first line is from. The shards are sorted by label,
so each of four agents then sees only two.
"""

import argparse
import csv
import importlib.util
import os
import random
import re
import time
from functools import partial
from pathlib import Path

import pandas as pd
import torch
import transformers
from torch.nn.functional import cross_entropy

import fedcons

LIBRARIES = ["torch", "numpy", "scipy", "sklearn", "pandas", "matplotlib", "networkx", "sympy"]

parser = argparse.ArgumentParser(description=__doc__)
choices = ["ddp", "PPCM", "WAGM", "ExtendMUSIC", "DPMM"]
parser.add_argument("--method", nargs="+", choices=choices, default=["PPCM"])
parser.add_argument("--csv", help="a file with a header, whose rows have a text and its label")
parser.add_argument("--text", help="the column of texts; by default the one with the longest cells")
parser.add_argument(
    "--label", help="the column of labels; by default the one named label, or else the last one"
)
parser.add_argument("--split", choices=["iid", "blocks", "label", "dirichlet"], default="label")
parser.add_argument("--model", default="sentence-transformers/all-MiniLM-L6-v2")
parser.add_argument("--layers", type=int, default=2, help="how many of the model's to keep")
parser.add_argument("--tokens", type=int, default=20, help="how many of each text's to keep")
parser.add_argument("--steps", type=int, default=200)
parser.add_argument("--lr", type=float, default=3e-4)
parser.add_argument("--match-ddp", action=argparse.BooleanOptionalAction, default=True)
parser.add_argument("--mixing", choices=["gradients", "all", "neighbours"])
parser.add_argument("--local-steps", type=int)
parser.add_argument("--compress", choices=["bf16", "int8", "int4", "lowrank"])
parser.add_argument("--rank", type=int, help="that of the projections, with --compress lowrank")
parser.add_argument("--seed", nargs="+", type=int, default=[0])
parser.add_argument("--agents", type=int, help="by default 4, or torchrun's processes")
parser.add_argument("--mbits", type=float, help="estimate the time on links of this speed")
parser.add_argument("--delay-ms", type=float, help="and of this delay")
parser.add_argument("--out", default=f"logs/finetune/{time.strftime('%Y%m%d-%H%M%S')}")
args = parser.parse_args()


def first_lines(library: str) -> list[str]:
    found: set[str] = set()
    for path in sorted(Path(importlib.util.find_spec(library).origin).parent.rglob("*.py")):
        found.update(
            re.findall(r':\n +r?"""\s*([A-Z][^"\n]{30,})', path.read_text("utf-8", "replace"))
        )
    return random.Random(0).sample(sorted(found), 560)


def read_docstrings() -> tuple[list[str], torch.Tensor, torch.Tensor]:
    """Return the texts, the number of each one's class, and whether it is held out."""
    texts = [line for library in LIBRARIES for line in first_lines(library)]
    every = torch.arange(len(texts))
    return texts, every // 560, every % 560 < 60


def read_table(path: str) -> pd.DataFrame:
    """Read every cell as text, and leave out the columns that are empty."""
    options = {"dtype": str, "keep_default_na": False, "skipinitialspace": True}
    try:
        # No line holds this separator, so the whole header comes back as one name.
        header = pd.read_csv(path, sep="\0", nrows=0, quoting=csv.QUOTE_NONE).columns[0]
        separator = max(",;\t", key=header.count)
        table = pd.read_csv(path, sep=separator, **options).fillna("")
    except UnicodeDecodeError:
        parser.error(f"{path} is not in UTF-8; save it as that")
    except (OSError, ValueError) as error:
        parser.error(f"cannot read {path}: {error}")
    return table.loc[:, (table != "").any()].rename(columns=str.strip)


def read_csv(path: str) -> tuple[list[str], torch.Tensor, torch.Tensor]:
    """Return the same for a user's file. A random tenth is held out, but 1,000 rows at most."""
    table = read_table(path)
    if table.shape[1] < 2 or {args.text, args.label} - {None, *table}:
        parser.error(f"--text and --label must be two columns with values, of {list(table)}")
    lengths = {name: table[name].str.len().sum() for name in table if name != args.label}
    text = args.text or max(lengths, key=lengths.get)
    others = table.columns.drop(text)
    named_label = [name for name in others if name.lower() == "label"]
    label = args.label or (named_label[0] if named_label else others[-1])
    # A column with an empty header is called "Unnamed: 1", or the like, by pandas.
    if text.startswith("Unnamed: ") or label.startswith("Unnamed: "):
        parser.error(f"the first line of {path} must name its columns; remove what is above them")

    table[label] = table[label].str.strip()
    rows = table[(table[text].str.strip() != "") & (table[label] != "")]
    numbers, classes = pd.factorize(rows[label], sort=True)
    found = f"{len(rows):,} texts in {text!r}, of {len(classes):,} classes in {label!r}"
    if len(rows) < 10 or not 2 <= len(classes) <= len(rows) // 2:
        parser.error(f"{path} has {found}, which is nothing to learn; see --text and --label")
    say(found)
    if len(rows) < len(table):
        say(f"{len(table) - len(rows):,} row(s) without a text or a label are left out")
    order = torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))
    return rows[text].tolist(), torch.tensor(numbers), order < min(len(rows) // 10, 1000)


def say(line: str) -> None:
    if os.environ.get("RANK", "0") == "0":  # under torchrun, every agent runs this whole script
        print(line)


texts, labels, held_out = read_csv(args.csv) if args.csv else read_docstrings()
tokenizer = transformers.AutoTokenizer.from_pretrained(args.model)
cut = {"padding": "max_length", "max_length": args.tokens, "truncation": True}
data = dict(tokenizer(texts, return_tensors="pt", **cut))
training, test = torch.where(~held_out)[0], torch.where(held_out)[0]


class Classifier(torch.nn.Module):
    """A linear layer on the mean of the tokens, as the model was pretrained."""

    def __init__(self) -> None:
        super().__init__()
        transformers.logging.set_verbosity_error()  # or each agent lists the layers left out
        transformers.logging.disable_progress_bar()
        options = {"num_hidden_layers": args.layers, "add_pooling_layer": False}
        self.encoder = transformers.AutoModel.from_pretrained(args.model, **options)
        self.encoder.get_input_embeddings().requires_grad_(False)
        self.head = torch.nn.Linear(self.encoder.config.hidden_size, int(labels.max()) + 1)

    def forward(self, rows: torch.Tensor) -> torch.Tensor:
        tokens = self.encoder(**{key: values[rows] for key, values in data.items()})
        mask = data["attention_mask"][rows, :, None]
        return self.head((tokens.last_hidden_state * mask).sum(1) / mask.sum(1))


def train(run, seed: int) -> None:
    torch.manual_seed(seed)
    model = Classifier()
    adamw = torch.optim.AdamW(model.parameters(), lr=args.lr, fused=True)
    model, optimizer = run.prepare(model, adamw)
    tenth = max(1, args.steps // 10)
    scheduler = transformers.get_linear_schedule_with_warmup(optimizer, tenth, args.steps)
    shard = training[run.shard(labels[training], args.split)]
    scored = test[run.rank :: run.size]

    torch.manual_seed(run.rank + run.size * seed)
    for step in range(1, args.steps + 1):
        rows = shard[torch.randint(len(shard), (8,))]
        optimizer.zero_grad()
        cross_entropy(model.train()(rows), labels[rows]).backward()
        optimizer.step()
        scheduler.step()
        if (step % tenth == 0 or step == args.steps) and len(scored):  # each scores its own model
            with torch.no_grad():
                logits = model.eval()(scored)
            right = logits.argmax(1) == labels[scored]
            run.log(accuracy=right.float().mean(), loss=cross_entropy(logits, labels[scored]))


def methods(seed: int) -> dict[str, object]:
    """Return the methods by names that tell them from those of other command lines."""
    keys = "mixing", "local_steps", "compress", "rank"
    given = {key: getattr(args, key) for key in keys if getattr(args, key) is not None}
    named = {}
    for method in args.method:
        name, wrap = f"{method}-lr={args.lr:g}", method
        if not args.match_ddp:
            name += "-unmatched"
        if method != "ddp":
            name += "".join(f"-{key}={value}" for key, value in given.items())
            # With no local steps, DPMM would be PPCM.
            steps = {"local_steps": 3} if method == "DPMM" and args.mixing != "gradients" else {}
            settings = {"match_ddp": args.match_ddp, **steps, **given}
            wrap = partial(getattr(fedcons.optim, method), **settings)
        named[f"{name}-seed={seed}" if seed else name] = wrap
    return named


for seed in args.seed:
    out = Path(args.out, f"seed={seed}") if len(args.seed) > 1 else args.out
    options = {"agents": args.agents, "mbits": args.mbits, "delay_ms": args.delay_ms}
    try:
        fedcons.compare(partial(train, seed=seed), methods(seed), out=out, seed=seed, **options)
    except fedcons.InputError as error:
        parser.error(str(error))
