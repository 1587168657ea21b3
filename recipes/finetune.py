"""torchrun --nproc-per-node 4 recipes/finetune.py --method ddp PPCM; tensorboard --logdir logs

Fine-tunes a pretrained MiniLM to tell which of eight libraries a docstring's first line is from.
The shards are sorted by library, so each of four agents sees only two. It needs `transformers`.
"""

import argparse
import importlib.util
import itertools
import random
import re
import time
from pathlib import Path

import torch
import torch.distributed as dist
import transformers
from torch.nn.functional import cross_entropy
from torch.utils.tensorboard import SummaryWriter

import fedcons

LIBRARIES = ["torch", "numpy", "scipy", "sklearn", "pandas", "matplotlib", "networkx", "sympy"]

parser = argparse.ArgumentParser(description=__doc__)
methods = ["ddp", "PPCM", "WAGM", "ExtendMUSIC", "DPMM"]
parser.add_argument("--method", nargs="+", choices=methods, default=["PPCM"])
parser.add_argument("--model", default="sentence-transformers/all-MiniLM-L6-v2")
parser.add_argument("--layers", type=int, default=2, help="how many of the model's to keep")
parser.add_argument("--steps", type=int, default=200)
parser.add_argument("--lr", type=float, default=3e-4)
parser.add_argument("--match-ddp", action=argparse.BooleanOptionalAction, default=True)
parser.add_argument("--mixing", choices=["all", "neighbours"])
parser.add_argument("--local-steps", type=int)
parser.add_argument("--compress", choices=["bf16", "int8", "int4"])
parser.add_argument("--seed", nargs="+", type=int, default=[0])
args = parser.parse_args()


def first_lines(library: str) -> list[str]:
    found: set[str] = set()
    for path in sorted(Path(importlib.util.find_spec(library).origin).parent.rglob("*.py")):
        found.update(
            re.findall(r':\n +r?"""\s*([A-Z][^"\n]{30,})', path.read_text("utf-8", "replace"))
        )
    return random.Random(0).sample(sorted(found), 560)


dist.init_process_group("gloo")
rank, agents = dist.get_rank(), dist.get_world_size()
texts = [line for library in LIBRARIES for line in first_lines(library)]
tokenizer = transformers.AutoTokenizer.from_pretrained(args.model)
data = tokenizer(texts, padding="max_length", max_length=20, truncation=True, return_tensors="pt")
every = torch.arange(len(texts))
labels, held_out = every // 560, every % 560 < 60
shard, test = every[~held_out].tensor_split(agents)[rank], every[held_out][rank::agents]


class Classifier(torch.nn.Module):
    """A linear layer on the mean of the tokens, as the model was pretrained."""

    def __init__(self) -> None:
        super().__init__()
        options = {"num_hidden_layers": args.layers, "add_pooling_layer": False}
        self.encoder = transformers.AutoModel.from_pretrained(args.model, **options)
        self.encoder.get_input_embeddings().requires_grad_(False)
        self.head = torch.nn.Linear(self.encoder.config.hidden_size, len(LIBRARIES))

    def forward(self, rows: torch.Tensor) -> torch.Tensor:
        tokens = self.encoder(**{key: values[rows] for key, values in data.items()})
        mask = data["attention_mask"][rows, :, None]
        return self.head((tokens.last_hidden_state * mask).sum(1) / mask.sum(1))


given = {"mixing": args.mixing, "local_steps": args.local_steps, "compress": args.compress}
given = {key: value for key, value in given.items() if value is not None}

for method, seed in itertools.product(args.method, args.seed):
    torch.manual_seed(seed)
    model = trained = Classifier()
    optimizer = torch.optim.AdamW(model.parameters(), lr=args.lr, fused=True)
    if method == "ddp":
        trained = torch.nn.parallel.DistributedDataParallel(model)
    else:
        steps = {"local_steps": 3} if method == "DPMM" else {}  # at 1 it would be PPCM
        wrap = getattr(fedcons.optim, method)
        optimizer = wrap(optimizer, model=model, match_ddp=args.match_ddp, **(steps | given))
    scheduler = transformers.get_linear_schedule_with_warmup(
        optimizer, args.steps // 10, args.steps
    )

    name = f"{method}-lr={args.lr:g}"
    if not args.match_ddp:
        name += "-unmatched"
    if method != "ddp":
        name += "".join(f"-{key}={value}" for key, value in given.items())
    if seed:
        name += f"-seed={seed}"
    writer, seconds = SummaryWriter(f"logs/finetune/{name}") if rank == 0 else None, 0.0
    torch.manual_seed(rank + agents * seed)
    for step in range(1, args.steps + 1):
        began, rows = time.perf_counter(), shard[torch.randint(len(shard), (8,))]
        optimizer.zero_grad()
        cross_entropy(trained.train()(rows), labels[rows]).backward()
        optimizer.step()
        scheduler.step()
        seconds += time.perf_counter() - began
        if step % (args.steps // 10) == 0:  # each agent scores its own model
            with torch.no_grad():
                logits = model.eval()(test)
            right = (logits.argmax(1) == labels[test]).float().mean()
            dist.all_reduce(
                scores := torch.stack([cross_entropy(logits, labels[test]), right]) / agents
            )
            if writer:
                writer.add_scalar("held_out/loss", scores[0], step)
                writer.add_scalar("held_out/accuracy", scores[1], step)
    if writer:
        writer.close()
        copy = sum(p.nbytes for p in model.parameters() if p.requires_grad)
        all_reduced = args.steps * copy * 2 * (agents - 1) / agents
        sent = all_reduced if method == "ddp" else optimizer.bytes_sent
        saving = all_reduced / sent if sent else 1
        print(
            f"{name}: loss {scores[0]:.3f}, accuracy {scores[1]:.3f}, {seconds:.0f} s, "
            f"{saving:.1f} times fewer bytes than DDP"
        )
dist.destroy_process_group()
