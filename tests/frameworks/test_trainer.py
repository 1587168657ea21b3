"""`DecentralizedTrainer`, beside the Transformers `Trainer` under DDP."""

import importlib.util
from unittest import mock

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

from fedcons import optim, spawn
from tests.frameworks.silencing import SILENCED_STEP, silenced
from tests.optim.loop.loops import both_mixings, every_mixing, flat, rank

pytestmark = [
    pytest.mark.usefixtures("shared_agents"),
    pytest.mark.skipif(
        not importlib.util.find_spec("transformers"), reason="it needs transformers"
    ),
]


class Net(nn.Sequential):
    def __init__(self):
        torch.manual_seed(rank())
        super().__init__(nn.Linear(4, 8).requires_grad_(False), nn.Linear(8, 2))

    def forward(self, x, labels):
        return {"loss": nn.functional.cross_entropy(super().forward(x), labels)}


def rows(count, seed=0):
    inputs = torch.randn(count, 4, generator=torch.Generator().manual_seed(seed))
    return [{"x": x, "labels": int(x[0] > 0)} for x in inputs]


def arguments(folder, **options):
    from transformers import TrainingArguments

    quiet = {"report_to": "none", "disable_tqdm": True, "save_strategy": "no"}
    options = {"optim": "sgd", "learning_rate": 0.1, "max_steps": 8, **quiet, **options}
    return TrainingArguments(str(folder), use_cpu=True, ddp_backend="gloo", **options)


def sgd(model):
    return torch.optim.SGD([p for p in model.parameters() if p.requires_grad], lr=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["made", "given", "given wrapped", "by class", "by a subclass"])
def test_the_trainer_takes_ddps_steps_wherever_its_optimizer_comes_from(source, tmp_path):
    def agent():
        from transformers import Trainer

        from fedcons.transformers import DecentralizedTrainer

        found = []
        for base in (Trainer, DecentralizedTrainer):

            class Custom(base):
                def create_optimizer(self, model=None):
                    self.optimizer = sgd(self.model)

            model, given = Net(), {}
            if source == "given wrapped" and base is DecentralizedTrainer:
                given["optimizers"] = optim.PPCM(sgd(model), model=model), None
            elif source.startswith("given"):
                given["optimizers"] = sgd(model), None
            elif source == "by class":
                given["optimizer_cls_and_kwargs"] = torch.optim.SGD, {"lr": 0.1}
            kind = Custom if source == "by a subclass" else base
            trainer = kind(
                model, arguments(tmp_path, max_grad_norm=0), train_dataset=rows(200), **given
            )
            trainer.train()
            found.append(flat(model))
        return found, type(trainer.model_wrapped).__name__, trainer.optimizer.optimizer.steps

    for (ddp, ours), wrapper, steps in spawn(agent, 2):
        torch.testing.assert_close(ours, ddp)
        assert (wrapper, steps) == ("Net", 8)


@pytest.mark.slow
@pytest.mark.parametrize(("batches", "has_scaler"), [(1, False), (2, False), (2, True)])
def test_the_trainer_clips_the_mean_gradient_as_ddp_does(batches, has_scaler, tmp_path):
    """Every step is clipped. Accelerate makes no scaler for a CPU, so it is given one."""

    def agent():
        from transformers import Trainer

        from fedcons.transformers import DecentralizedTrainer

        found = []
        for kind in (Trainer, DecentralizedTrainer):
            options = arguments(
                tmp_path, max_grad_norm=0.01, gradient_accumulation_steps=batches, logging_steps=1
            )
            trainer = kind(model := Net(), options, train_dataset=rows(200))
            accelerator, precision = trainer.accelerator, "fp16" if has_scaler else "no"
            if has_scaler:
                accelerator.scaler, accelerator.native_amp = torch.amp.GradScaler("cpu", 64.0), True
            with mock.patch.object(type(accelerator), "mixed_precision", precision):
                trainer.train()
            norms = [line["grad_norm"] for line in trainer.state.log_history[:-1]]
            found.append((flat(model), norms))
        return found

    for ddp, ours in spawn(agent, 2):
        assert len(ddp[1]) == 8 and min(ddp[1]) > 0.01
        torch.testing.assert_close(ours, ddp, atol=1e-6, rtol=1e-6)


@pytest.mark.slow
def test_the_trainer_sends_no_gradient_before_opacus_has_replaced_it(tmp_path):
    pytest.importorskip("opacus")

    def agent():
        from fedcons.transformers import DecentralizedTrainer

        model, options = Net(), arguments(tmp_path, lr_scheduler_type="constant")
        private = silenced(model, model[1])
        first = flat(model[1])
        trainer = DecentralizedTrainer(
            model, options, train_dataset=rows(200), optimizers=(private, None)
        )
        trainer.train()
        return flat(model[1]), first

    for found, first in spawn(agent, 2):
        torch.testing.assert_close(found, first - 8 * SILENCED_STEP)


@pytest.mark.slow
@both_mixings
def test_the_trainers_checkpoints_and_scores_are_the_common_models(mixing, tmp_path):
    def agent():
        from transformers import TrainerCallback

        from fedcons.transformers import DecentralizedTrainer

        model, held = Net(), {}

        class Watcher(TrainerCallback):
            def note(self, args, state, control, **_):
                held[state.global_step] = {k: v.clone() for k, v in model.state_dict().items()}

            on_save = on_evaluate = on_train_end = note

        saving = {
            "save_strategy": "steps",
            "save_steps": 3,
            "eval_strategy": "steps",
            "eval_steps": 2,
        }
        mixed = {"bf16": True, "max_grad_norm": 0.1, "max_steps": 7}
        trainer = DecentralizedTrainer(
            model,
            arguments(tmp_path, **saving, **mixed),
            train_dataset=rows(200),
            eval_dataset=rows(16),
            callbacks=[Watcher()],
            method=optim.DPMM,
            mixing=mixing,
            local_steps=5,
        )
        trainer.train()
        if rank() == 0:
            trainer.save_model(tmp_path / "last")  # which must need no other agent
        return held, type(trainer.optimizer.optimizer).__name__

    from safetensors.torch import load_file

    (first, method), (second, _) = spawn(agent, 2)
    assert (list(second), method) == ([2, 3, 4, 6, 7], "DPMM")
    torch.testing.assert_close(first, second, atol=0, rtol=0)
    for folder, step in [("checkpoint-3", 3), ("checkpoint-6", 6), ("last", 7)]:
        saved = load_file(tmp_path / folder / "model.safetensors")
        torch.testing.assert_close(saved, second[step], atol=0, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["own loader", "own data set"])
@every_mixing
def test_the_trainers_uneven_loaders_end_and_resume(mixing, source, tmp_path):
    def agent():
        from fedcons.transformers import DecentralizedTrainer

        class OwnShard(DecentralizedTrainer):
            def get_train_dataloader(self):
                return DataLoader(self.train_dataset, 16)

        found = []
        for checkpoint in (None, str(tmp_path / "checkpoint-5")):
            epochs = {"max_steps": -1, "num_train_epochs": 2, "logging_strategy": "epoch"}
            trainer = (OwnShard if source == "own loader" else DecentralizedTrainer)(
                model := Net(),
                arguments(tmp_path, save_strategy="steps", save_steps=5, **epochs),
                train_dataset=rows(48 + 64 * rank(), seed=rank()),
                mixing=mixing,
            )
            trainer.train(checkpoint)
            found.append((flat(model), trainer.optimizer.optimizer.steps))
        return found

    for (first, steps), (second, other_steps) in zip(*spawn(agent, 2), strict=True):
        assert torch.equal(first, second)
        assert steps == other_steps == 14
