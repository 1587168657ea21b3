"""torchrun --nproc-per-node 3 recipes/private.py [--epsilon 8] [--epochs 15]

Differentially private training with Opacus. Each agent clips and noises its own gradients before
fedcons sees them, and prints the ε that it has spent. docs/privacy.md says what that ε covers.
It needs `opacus`.
"""

import argparse
import os
import warnings

import torch
from opacus import PrivacyEngine
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from fedcons.optim import PPCM

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--epsilon", type=float, default=8.0, help="each agent's budget")
parser.add_argument("--delta", type=float, default=1e-4)
parser.add_argument("--epochs", type=int, default=15)
args = parser.parse_args()
warnings.filterwarnings("ignore", "Full backward hook")  # torch says so of every Opacus model

rank, agents = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
images, labels = map(torch.tensor, load_digits(return_X_y=True))
images, held_out = images.float() / 8 - 1, torch.arange(len(labels)) % 5 == 0
shard = TensorDataset(images[~held_out][rank::agents], labels[~held_out][rank::agents])

# An agent that knew another's seed could subtract its noise. So never give them one seed.
torch.seed()
model = nn.Linear(64, 10)
ppcm = PPCM(torch.optim.SGD(model.parameters(), lr=1.0), model=model)
engine = PrivacyEngine()
# Opacus goes around fedcons, which then sees only gradients that have their noise.
private_model, optimizer, loader = engine.make_private_with_epsilon(
    module=model,
    optimizer=ppcm,
    data_loader=DataLoader(shard, batch_size=64),
    target_epsilon=args.epsilon,
    target_delta=args.delta,
    epochs=args.epochs,
    max_grad_norm=1.0,
)

for _ in range(args.epochs):
    for inputs, targets in loader:
        optimizer.zero_grad()
        nn.functional.cross_entropy(private_model(inputs), targets).backward()
        optimizer.step()
    ppcm.finish()  # a larger shard has more batches

with torch.no_grad():
    accuracy = (model(images[held_out]).argmax(1) == labels[held_out]).float().mean()
spent = f"ε = {engine.get_epsilon(args.delta):.2f} at δ = {args.delta:g}"
print(f"agent {rank}: {spent}, accuracy {accuracy:.3f}\n", end="")
