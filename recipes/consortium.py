"""python recipes/consortium.py [FOLDER]

Four hospitals train one model in a masked study, here on one machine, in about a minute. They
normalise with pooled statistics, each keeps its own BatchNorm, and they stop early on a pooled
score. One of them is killed on the way, and is started again. Then look at the run:

    tensorboard --logdir consortium/logs

`train` is all that a real hospital would run, with its own rows, its own key and the study file.
"""

import multiprocessing
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import torch
import yaml
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from torch.utils.tensorboard import SummaryWriter

import fedcons
from fedcons.optim import PPCM

#: Each site's share of the rows, and the contrast of its scanner.
SITES = {"north": (0.4, 1.0), "south": (0.3, 0.5), "east": (0.2, 2.0), "west": (0.1, 1.4)}
MOST_STEPS, STEPS_BETWEEN_SCORES, PATIENCE = 3000, 20, 4


def train(name):
    """One site's part. To come back after a kill, it simply runs again."""
    site = fedcons.join("study.yaml", key=f"{name}.key")
    (x, y), (held_out_x, held_out_y) = rows_of(name)

    # A site that comes back is given these totals, so it normalises as it did before.
    count, total, squares = fedcons.all_reduce(torch.stack([x**0, x, x**2]).double().sum((1, 2)))
    mean = (total / count).item()
    deviation = (squares / count - mean**2).sqrt().item()
    loader = DataLoader(TensorDataset((x - mean) / deviation, y), 32, shuffle=True, drop_last=True)

    model = nn.Sequential(nn.Linear(64, 64), nn.BatchNorm1d(64), nn.ReLU(), nn.Linear(64, 10))
    optimizer = PPCM(
        torch.optim.AdamW(model.parameters(), lr=0.01),
        model=model,
        weight=len(y),
        personal=[nn.BatchNorm1d],
        min_agents=3,
        tensorboard="logs/links",
    )
    stopping = EarlyStopping()
    optimizer.keep_in_step(stopping)
    checkpoint = Path(f"{name}.pt")
    if checkpoint.exists():  # which alone has this site's BatchNorm
        weights, state = torch.load(checkpoint)
        model.load_state_dict(weights)
        optimizer.load_state_dict(state)
    log = SummaryWriter(f"logs/scores/{name}")

    def save():
        torch.save([model.state_dict(), optimizer.state_dict()], unfinished := f"{name}.tmp")
        os.replace(unfinished, checkpoint)

    for inputs, labels in optimizer.batches(loader, MOST_STEPS):
        time.sleep(0.03)  # the time that a real model would take
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(inputs), labels).backward()
        optimizer.step()
        if optimizer.steps % STEPS_BETWEEN_SCORES:
            continue
        own = score(model, (held_out_x - mean) / deviation, held_out_y)
        loss, right, rows, sites = fedcons.all_reduce(own).tolist()
        log.add_scalar("pooled/loss", loss / rows, optimizer.steps)
        log.add_scalar("pooled/accuracy", right / rows, optimizer.steps)
        save()
        if site.rank == min(optimizer.agents):
            say(f"step {optimizer.steps}: accuracy {right / rows:.3f} over {sites:.0f} sites")
        # A score without some site's rows cannot be compared with the others.
        if sites == site.size and stopping.is_due(loss / rows):
            break
    optimizer.finish()
    save()
    log.close()
    say(f"{name} has finished at step {optimizer.steps}, and its model is in {checkpoint}")


def score(model, x, y):
    """Return this site's terms of the pooled score, which must all go in one sum."""
    with torch.no_grad():
        logits = model.eval()(x)
    model.train()
    loss = nn.functional.cross_entropy(logits, y, reduction="sum")
    return torch.tensor([loss, (logits.argmax(1) == y).sum(), len(y), 1])


class EarlyStopping:
    """Counts the scores since the best one. A site that comes back is handed the count."""

    def __init__(self):
        self.best, self.since_best = float("inf"), 0

    def is_due(self, loss):
        self.since_best = 0 if loss < 0.99 * self.best else self.since_best + 1
        self.best = min(self.best, loss)
        return self.since_best >= PATIENCE

    def state_dict(self):
        return dict(vars(self))

    def load_state_dict(self, state):
        vars(self).update(state)


def rows_of(name):
    """Stand in for a hospital's files: its rows to train on, and those that it holds out."""
    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    shares = torch.tensor([share for share, _ in SITES.values()])
    owners = shares.multinomial(len(labels), True, generator=torch.Generator().manual_seed(0))
    is_own = owners == list(SITES).index(name)
    x, y = images[is_own].float() * SITES[name][1], labels[is_own]
    held_out = torch.arange(len(y)) % 4 == 0
    return (x[~held_out], y[~held_out]), (x[held_out], y[held_out])


def say(text):
    print(f"{text}\n", end="", flush=True)


def write_study():
    """Between real hospitals, each makes its own key, and sends on only the certificate."""
    sites = {}
    probes = [socket.create_server(("127.0.0.1", 0)) for _ in SITES]
    for name, probe in zip(SITES, probes, strict=True):
        subprocess.run([sys.executable, "-m", "fedcons", "key", name], check=True)
        with probe:
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        sites[name] = {"certificate": f"{name}.crt", "address": address}
    Path("study.yaml").write_text(yaml.safe_dump({"sites": sites}, sort_keys=False))


def main(folder):
    if folder.exists():
        sys.exit(f"{folder} has an earlier run; delete it, or name another folder")
    folder.mkdir(parents=True)
    os.chdir(folder)
    write_study()
    os.environ["OMP_NUM_THREADS"] = "1"  # since the four share this machine

    def start(name):
        process = multiprocessing.get_context("spawn").Process(target=train, args=[name])
        process.start()
        return process

    sites = {name: start(name) for name in SITES}
    while sites["north"].is_alive() and not Path("north.pt").exists():
        time.sleep(0.1)
    say("north is killed, and started again")
    sites["north"].kill()
    sites["north"].join()
    sites["north"] = start("north")
    for process in sites.values():
        process.join()
    say(f"see the run with: tensorboard --logdir {folder / 'logs'}")
    sys.exit(any(process.exitcode for process in sites.values()))


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "consortium"))
