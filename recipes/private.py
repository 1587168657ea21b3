"""python recipes/private.py [--sites 4] [--epsilon 3] [--epochs 15]

A study on this machine, whose sites train with one differential privacy budget and share out its
noise. Between organisations, each runs only `train`. docs/private.md says what the ε covers.
It needs `fedcons[opacus]`.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import torch
import torch.distributed as dist
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import fedcons
from fedcons.optim import PPCM


def train(study: Path, key: Path, epsilon: float, epochs: int) -> str:
    warnings.filterwarnings("ignore", "Full backward hook")  # torch says so of every Opacus model
    site = fedcons.join(study, key=key)
    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    images, held_out = images.float() / 8 - 1, torch.arange(len(labels)) % 5 == 0
    is_own = ~held_out & (labels % site.size == site.rank)  # so the sites differ in size too

    torch.manual_seed(0)  # which has no part in the noise, or in the rows that are drawn
    model = nn.Linear(64, 10)
    model, optimizer, loader = fedcons.make_private(
        model,
        PPCM(torch.optim.SGD(model.parameters(), lr=1.0), model=model),
        DataLoader(TensorDataset(images[is_own], labels[is_own]), batch_size=32),
        epsilon=epsilon,
        delta=1e-4,
        epochs=epochs,
        max_grad_norm=1.0,
    )
    for inputs, targets in optimizer.batches(loader, epochs * len(loader)):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(inputs), targets).backward()
        optimizer.step()

    with torch.no_grad():
        accuracy = (model(images[held_out]).argmax(1) == labels[held_out]).float().mean()
    return f"{site.name}: ε = {optimizer.epsilon():.2f} at δ = 0.0001, accuracy {accuracy:.3f}"


def write_study(folder: Path, count: int, first_port: int) -> None:
    sites = {}
    for rank in range(count):
        name, address = f"site{rank}", f"127.0.0.1:{first_port + rank}"
        command = sys.executable, "-m", "fedcons", "key", name
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        sites[name] = {"certificate": str(folder / f"{name}.crt"), "address": address}
    (folder / "study.yaml").write_text(json.dumps({"sites": sites}))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=4, choices=range(3, 11))
    parser.add_argument("--epsilon", type=float, default=3.0)
    parser.add_argument("--epochs", type=int, default=15)
    parser.add_argument("--port", type=int, default=7400, help="the first site's")
    args = parser.parse_args()

    # These rows are public, so the keys and the ledgers beside them need not outlast the run.
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_study(folder, args.sites, args.port)

        def be_site() -> str:
            key = folder / f"site{dist.get_rank()}.key"
            return train(folder / "study.yaml", key, args.epsilon, args.epochs)

        print(*fedcons.spawn(be_site, args.sites), sep="\n")
