"""torchrun --nproc-per-node 2 recipes/with_lightning.py [EPOCHS]
or, at each site of a study: python recipes/with_lightning.py EPOCHS study.yaml north.key

A Lightning model, unchanged, under the decentralised strategy. A second run with more epochs goes
on from Lightning's checkpoint. A study of four sites or more goes on through a kill, and the site
returns by the same command. It needs the extra `fedcons[lightning]`.
"""

import os
import sys

import lightning as L
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import fedcons
from fedcons.lightning import DecentralizedStrategy


class Digits(L.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.net = nn.Sequential(
            nn.Linear(64, 32), nn.BatchNorm1d(32), nn.ReLU(), nn.Linear(32, 10)
        )

    def training_step(self, batch: list[torch.Tensor]) -> torch.Tensor:
        return nn.functional.cross_entropy(self.net(batch[0]), batch[1])

    def validation_step(self, batch: list[torch.Tensor]) -> None:
        right = self.net(batch[0]).argmax(1) == batch[1]
        self.log("accuracy", right.float().mean(), sync_dist=True)

    def configure_optimizers(self) -> tuple[list, list]:
        optimizer = torch.optim.AdamW(self.parameters(), lr=0.01)
        return [optimizer], [torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.9)]


def main(epochs: int, study: str | None = None, key: str = "") -> L.Trainer:
    x, y = map(torch.tensor, load_digits(return_X_y=True))
    folder, devices, min_agents = "logs/lightning", int(os.environ.get("LOCAL_WORLD_SIZE", 2)), None
    if study:
        site = fedcons.join(study, key=key)
        folder, devices, min_agents = f"{folder}/{site.name}", 1, 3
        start, end = (int(len(y) * (n / site.size) ** 1.3) for n in (site.rank, site.rank + 1))
        x, y = x[start:end], y[start:end]  # these stand for the sites' own, unequal rows
    held_out = torch.arange(len(y)) % 5 == 0
    train, test = (TensorDataset(x[rows].float() / 16, y[rows]) for rows in (~held_out, held_out))
    trainer = L.Trainer(
        accelerator="cpu",
        devices=devices,
        strategy=DecentralizedStrategy(min_agents=min_agents),  # was: "ddp"
        max_epochs=epochs,
        callbacks=[L.pytorch.callbacks.ModelCheckpoint(folder, save_last=True)],
        logger=False,
        enable_progress_bar=False,
    )
    loaders = DataLoader(train, 32, shuffle=True, drop_last=True), DataLoader(test, 512)
    last = f"{folder}/last.ckpt"
    trainer.fit(Digits(), *loaders, ckpt_path=last if os.path.exists(last) else None)
    trainer.print(
        f"step {trainer.global_step}: accuracy {trainer.callback_metrics['accuracy']:.3f}"
    )
    return trainer


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 5, *sys.argv[2:])
