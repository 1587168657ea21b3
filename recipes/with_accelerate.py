"""torchrun --nproc-per-node 2 recipes/with_accelerate.py [EPOCHS]

An Accelerate loop, with mixed precision, gradient accumulation and clipping, in which two lines
have changed. A second run with more epochs goes on from the saved state. It needs `accelerate`.
"""

import sys
from pathlib import Path

import torch
from accelerate import Accelerator
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from fedcons.optim import PPCM

SAVED = Path("logs/accelerate")


def main(epochs: int) -> None:
    accelerator = Accelerator(cpu=True, mixed_precision="bf16", gradient_accumulation_steps=2)
    x, y = map(torch.tensor, load_digits(return_X_y=True))
    x, held_out = x.float() / 16, torch.arange(len(y)) % 5 == 0
    loader = DataLoader(TensorDataset(x[~held_out], y[~held_out]), 16, shuffle=True, drop_last=True)
    model = nn.Sequential(nn.Linear(64, 32), nn.BatchNorm1d(32), nn.ReLU(), nn.Linear(32, 10))

    # Evaluation mode only keeps Accelerate from wrapping the model in DDP. It still trains.
    model = accelerator.prepare_model(model, evaluation_mode=True)
    ppcm = PPCM(torch.optim.AdamW(model.parameters(), lr=0.01), model=model, local_steps=2)
    optimizer, loader = accelerator.prepare(ppcm, loader)
    if SAVED.exists():
        accelerator.load_state(str(SAVED))

    steps_in_epoch = len(loader) // accelerator.gradient_accumulation_steps
    for _ in range(ppcm.steps // steps_in_epoch, epochs):
        for inputs, labels in loader:
            with accelerator.accumulate(model):
                accelerator.backward(nn.functional.cross_entropy(model(inputs), labels))
                if accelerator.sync_gradients:
                    accelerator.clip_grad_norm_(model.parameters(), 1.0)
                optimizer.step()
                optimizer.zero_grad()
        ppcm.finish()  # after local steps, this leaves every agent with the same model to save
        accelerator.save_state(str(SAVED))
    accelerator.wait_for_everyone()

    accuracy = (model.eval()(x[held_out]).argmax(1) == y[held_out]).float().mean()
    accelerator.print(f"step {ppcm.steps}: accuracy {accuracy:.3f}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 5)
