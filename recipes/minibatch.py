"""torchrun --nproc-per-node 4 recipes/minibatch.py

An ordinary training loop in which only the optimizer's line has changed. Each agent sees just two
or three of the ten digits, and ends up knowing them all.
"""

import os

import torch
from sklearn.datasets import load_digits
from torch import nn

from fedcons.optim import PPCM

rank, agents = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
torch.manual_seed(rank)
images, labels = load_digits(return_X_y=True)
images, labels = torch.tensor(images / 16, dtype=torch.float32), torch.tensor(labels)
train, test = torch.arange(len(labels)) % 5 > 0, slice(0, None, 5)
shard = labels[train].argsort(stable=True).tensor_split(agents)[rank]
x, y = images[train][shard], labels[train][shard]

model = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
optimizer = PPCM(torch.optim.AdamW(model.parameters(), lr=0.01), model=model)  # the changed line
scheduler = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.02, total_steps=400)

for _ in range(400):
    batch = torch.randint(len(y), (32,))
    optimizer.zero_grad()
    nn.functional.cross_entropy(model(x[batch]), y[batch]).backward()
    optimizer.step()
    scheduler.step()

accuracy = (model(images[test]).argmax(dim=1) == labels[test]).float().mean()
print(f"agent {rank}: accuracy {accuracy:.3f}\n", end="")
