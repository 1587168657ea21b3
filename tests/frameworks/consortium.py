"""Four unequal agents on test hosts, under a framework. Some are killed in turn, and come back.

As a script, it runs a `Scenario` for each line of its input. It imports a framework once, and forks
the agents, each of which leaves a report in its own folder. The score is best after epoch 2 and
never again, so the patience runs out in time only if the agents hand it on.
"""

import ctypes
import json
import multiprocessing
import multiprocessing.connection
import os
import shutil
import signal
import sys
import time
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import torch
import torch._dynamo
from torch import nn

import fedcons
from fedcons.optim.wrapping import decentralised_within
from tests.cli.launching.hosts import PORT, address

NAMES = "north", "south", "east", "west"
ROWS = 20, 40, 12, 28
BATCH, ACCUMULATED, STEPS_IN_EPOCH = 4, 3, 4
BEST_EPOCH = 2


class Scenario(NamedTuple):
    framework: str
    #: "study" or "launcher".
    launch: str
    options: dict
    #: The ranks that are killed, in order.
    victims: list
    folder: str
    namespaces: list

    @property
    def patience(self):
        return 1 + 2 * len(self.victims) + bool(self.victims)


def rows_of(rank):
    return torch.randn(ROWS[rank], 4, generator=torch.Generator().manual_seed(rank)) + rank / 4


class Adapted(nn.Module):
    """A frozen layer with a low-rank update, as in LoRA."""

    def __init__(self):
        super().__init__()
        self.base = nn.Linear(4, 4).requires_grad_(False)
        self.down, self.up = nn.Linear(4, 2, bias=False), nn.Linear(2, 4, bias=False)

    def forward(self, x, labels):
        logits = self.base(x) + self.up(self.down(x))
        return {"loss": nn.functional.mse_loss(logits, labels), "logits": logits}


class Watcher:
    """Kills this agent when its turn comes, holds the run back for a return, and reports."""

    def __init__(self, rank, victims):
        self.rank, self.victims, self.pause = rank, victims, 0.0
        self.seen, self.scores, self.models = set(), {}, {}

    def after_step(self, optimizer, step):
        optimizer = decentralised_within(optimizer)
        killed = [rank for rank in self.victims if Path(f"../{rank}.killed").exists()]
        if self.rank in killed:
            Path(f"../{self.rank}.back").touch()
        is_whole = all(Path(f"../{rank}.back").exists() for rank in killed)
        is_next = self.victims[len(killed) : len(killed) + 1] == [self.rank]
        is_due = step > BEST_EPOCH * STEPS_IN_EPOCH + 5 * len(killed)
        if is_next and is_due and is_whole and len(optimizer.agents) == 4:
            Path(f"../{self.rank}.killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        self.pause = 0.0 if is_whole else min(2 * self.pause + 0.1, 3.0)
        time.sleep(self.pause)

    def score(self, step):
        return abs(step - BEST_EPOCH * STEPS_IN_EPOCH) + self.rank / 10

    def report(self, model, optimizer, **counters):
        optimizer = decentralised_within(optimizer)
        report = {"model": flat(model), "lr": optimizer.param_groups[0]["lr"], **counters}
        report |= {"masked": optimizer.masked, "rows": len(self.seen), "scores": self.scores}
        Path("report.json").write_text(json.dumps(report | {"models": self.models}))


def flat(model):
    return torch.cat([tensor.flatten() for tensor in model.state_dict().values()]).tolist()


def under_lightning(watcher, scenario):
    import lightning
    from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
    from lightning.pytorch.loggers import CSVLogger
    from torch.utils.data import DataLoader
    from torchmetrics import SumMetric

    from fedcons.lightning import DecentralizedStrategy

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.net, self.rows = Adapted(), SumMetric()

        def training_step(self, x):
            watcher.seen.update(x[:, 0].tolist())
            loss = self.net(x, x.flip(1))["loss"]
            self.log("loss", loss, on_epoch=True, sync_dist=True)
            return loss

        def on_train_batch_end(self, *_):
            watcher.after_step(self.trainer.optimizers[0], self.global_step)

        def validation_step(self, x):
            self.rows.update(len(x))
            self.log("rows", self.rows)
            self.log("score", watcher.score(self.global_step), sync_dist=True)

        def on_validation_end(self):
            scores = self.trainer.callback_metrics
            if self.trainer.state.fn == "fit" and not self.trainer.sanity_checking:
                watcher.scores[self.global_step] = [scores[n].item() for n in ("rows", "score")]
                watcher.models[self.global_step] = flat(self.net)

        def configure_optimizers(self):
            optimizer = torch.optim.AdamW([*self.net.down.parameters(), self.net.up.weight], 0.01)
            return [optimizer], [torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.9)]

    trainer = lightning.Trainer(
        accelerator="cpu",
        devices=1,
        num_nodes=4 if "RANK" in os.environ else 1,
        strategy=DecentralizedStrategy(**scenario.options),
        max_epochs=30,
        accumulate_grad_batches=ACCUMULATED,
        callbacks=[
            EarlyStopping("score", patience=scenario.patience),
            ModelCheckpoint("out", monitor="score"),
        ],
        enable_progress_bar=False,
        enable_model_summary=False,
        logger=CSVLogger(".", version=0, flush_logs_every_n_steps=1000),
        log_every_n_steps=STEPS_IN_EPOCH,
    )
    loader = DataLoader(rows_of(watcher.rank), BATCH)
    trainer.fit(module := Module(), loader, loader)
    counters = {"step": trainer.global_step, "epoch": trainer.current_epoch}
    optimizer, counters["last model"] = trainer.optimizers[0], flat(module.net)
    trainer.validate(module, loader, ckpt_path="best", verbose=False)
    watcher.report(module.net, optimizer, **counters)


def under_transformers(watcher, scenario):
    import transformers

    from fedcons.transformers import DecentralizedArguments, DecentralizedTrainer

    class Callback(transformers.TrainerCallback):
        def on_step_end(self, args, state, control, optimizer, **_):
            watcher.after_step(optimizer, state.global_step)

        def on_evaluate(self, args, state, control, metrics, model, **_):
            watcher.scores[state.global_step] = [metrics["eval_rows"], metrics["eval_score"]]
            watcher.models[state.global_step] = flat(model)

    def collate(rows):
        x = torch.stack([row["x"] for row in rows])
        return {"x": x, "labels": x.flip(1)}

    def note_rows(module, inputs):
        if module.training:
            watcher.seen.update(inputs[0][:, 0].tolist())

    kind = DecentralizedArguments if "RANK" in os.environ else transformers.TrainingArguments
    arguments = kind(
        "out",
        num_train_epochs=30,
        learning_rate=0.01,
        per_device_train_batch_size=BATCH,
        gradient_accumulation_steps=ACCUMULATED,
        eval_strategy="epoch",
        save_strategy="epoch",
        logging_steps=3,
        load_best_model_at_end=True,
        metric_for_best_model="score",
        greater_is_better=False,
        use_cpu=True,
        report_to="none",
        disable_tqdm=True,
    )
    model, rows = Adapted(), [{"x": x} for x in rows_of(watcher.rank)]
    model.base.register_forward_pre_hook(note_rows)
    trainer = DecentralizedTrainer(
        model,
        arguments,
        collate,
        rows,
        rows,
        compute_metrics=lambda found: {
            "rows": len(found.predictions),
            "score": watcher.score(trainer.state.global_step),
        },
        callbacks=[Callback(), transformers.EarlyStoppingCallback(scenario.patience)],
        **scenario.options,
    )
    trainer.train()
    counters = {"step": trainer.state.global_step, "epoch": trainer.state.epoch}
    watcher.report(model, trainer.optimizer, **counters)


def be_agent(scenario, rank):
    with open(f"/run/netns/{scenario.namespaces[rank]}") as file:
        assert ctypes.CDLL(None).setns(file.fileno(), 0) == 0
    with open("log", "a") as log:
        os.dup2(log.fileno(), 1)
        os.dup2(log.fileno(), 2)
    os.chdir(NAMES[rank])
    torch.manual_seed(rank)
    if scenario.launch == "study":
        fedcons.join("../study.yaml", key=f"../{NAMES[rank]}.key")
    else:  # as under a torchrun for each host
        place = {"RANK": rank, "WORLD_SIZE": 4, "MASTER_ADDR": address(0), "MASTER_PORT": PORT}
        place |= {"LOCAL_RANK": 0, "GROUP_RANK": rank, "TORCHELASTIC_RUN_ID": "none"}
        os.environ.update({name: str(value) for name, value in place.items()})
    train = under_lightning if scenario.framework == "lightning" else under_transformers
    train(Watcher(rank, scenario.victims), scenario)


def run(scenario):
    """Start each agent that was killed again. Returns "done", or else what went wrong."""

    def start(rank):
        Path(NAMES[rank]).mkdir(exist_ok=True)
        fork = multiprocessing.get_context("fork")
        (process := fork.Process(target=be_agent, args=(scenario, rank))).start()
        running[process.sentinel] = rank, process

    os.chdir(scenario.folder)
    running, to_restart = {}, set(scenario.victims)
    for rank in range(4):
        start(rank)
    try:
        while running:
            if not (ended := multiprocessing.connection.wait(running, timeout=120)):
                return "it hangs"
            rank, process = running.pop(ended[0])
            process.join()
            if process.exitcode == -signal.SIGKILL and rank in to_restart:
                to_restart.remove(rank)
                if rank % 2 == 0:  # so that some lack the best checkpoint
                    shutil.rmtree(f"{NAMES[rank]}/out", ignore_errors=True)
                start(rank)
            elif process.exitcode:
                return f"{NAMES[rank]} ended with status {process.exitcode}"
        return "done"
    finally:
        for _, process in running.values():
            process.kill()


if __name__ == "__main__":
    for line in sys.stdin:
        asked = Scenario(*json.loads(line))
        import_module(f"fedcons.{asked.framework}")
        print(run(asked), flush=True)
