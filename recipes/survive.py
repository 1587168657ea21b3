"""Training that outlives its agents. Start four of them, which takes about a minute in all:

    for rank in 0 1 2 3; do RANK=$rank python recipes/survive.py & done

Each prints the command that kills it. Kill any, and the rest go on. Then start it again with the
same RANK, and it catches up. Each agent sees only two or three of the ten digits, so the accuracy
falls while one is away.
"""

import os
import sys
import time

import torch
from sklearn.datasets import load_digits
from torch import nn

from fedcons.optim import PPCM

# On several hosts, launch/host.sh sets these.
for name, value in {"WORLD_SIZE": "4", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "29500"}.items():
    os.environ.setdefault(name, value)
rank, agents = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
total = int(sys.argv[1]) if len(sys.argv) > 1 else 1200
torch.set_num_threads(1)


def say(text):
    print(f"agent {rank}: {text}\n", end="", flush=True)


images, labels = load_digits(return_X_y=True)
images, labels = torch.tensor(images / 16, dtype=torch.float32), torch.tensor(labels)
train, test = torch.arange(len(labels)) % 5 > 0, slice(0, None, 5)
shard = labels[train].argsort(stable=True).tensor_split(agents)[rank]
x, y = images[train][shard], labels[train][shard]

model = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
adamw = torch.optim.AdamW(model.parameters(), lr=0.01)
optimizer = PPCM(adamw, model=model, local_steps=4, min_agents=2, timeout=10)
scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, total)
optimizer.keep_in_step(scheduler)
say(f"to end it, run: kill -9 {os.getpid()}")


def accuracy():
    return (model(images[test]).argmax(dim=1) == labels[test]).float().mean()


while optimizer.steps < total:
    time.sleep(0.03)  # which leaves time to interfere
    batch = torch.randint(len(y), (32,))
    optimizer.zero_grad()
    nn.functional.cross_entropy(model(x[batch]), y[batch]).backward()
    optimizer.step()
    scheduler.step()
    if optimizer.steps % 100 == 0 and rank == min(optimizer.agents):
        say(f"step {optimizer.steps}, agents {optimizer.agents}, accuracy {accuracy():.3f}")

optimizer.finish()
say(f"finished with accuracy {accuracy():.3f}")
