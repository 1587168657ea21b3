"""`DecentralizedTrainer`, beside the Transformers `Trainer` under DDP."""

import importlib.util
from unittest import mock

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, default_collate

from fedcons import optim, spawn
from tests.frameworks.collectives import no_collectives
from tests.frameworks.silencing import SILENCED_STEP, silenced
from tests.optim.loop.loops import both_mixings, flat, rank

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


def arguments(folder, kind=None, **options):
    from transformers import TrainingArguments

    quiet = {"report_to": "none", "disable_tqdm": True, "save_strategy": "no"}
    options = {"optim": "sgd", "learning_rate": 0.1, "max_steps": 8, **quiet, **options}
    return (kind or TrainingArguments)(str(folder), use_cpu=True, ddp_backend="gloo", **options)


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
@both_mixings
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
        assert steps == other_steps == 2 * 112 // (16 if source == "own loader" else 8)


class Scorer(Net):
    def forward(self, x, labels):
        logits = nn.Sequential.forward(self, x)
        return {"loss": nn.functional.cross_entropy(logits, labels), "logits": logits}


def median_margin(found):
    """No sum over rows gives it."""
    return {"margin": float(np.median(found.predictions[:, 1] - found.predictions[:, 0]))}


@pytest.mark.slow
@pytest.mark.parametrize("source", ["rows", "stream"])
def test_the_trainer_logs_and_predicts_as_under_ddp_with_no_collective_of_torchs(source, tmp_path):
    class Stream(IterableDataset):
        def __iter__(self):
            return iter(rows(64))

    def agent():
        from transformers import Trainer

        from fedcons.transformers import DecentralizedArguments, DecentralizedTrainer

        def run(trainer_kind, folder, **options):
            often = {"eval_strategy": "steps", "save_strategy": "steps", "save_steps": 3}
            trainer = trainer_kind(
                model := Scorer(),
                arguments(folder, logging_steps=3, load_best_model_at_end=True, **often, **options),
                train_dataset=rows(200) if source == "rows" else Stream(),
                eval_dataset=rows(21, 1),
                compute_metrics=median_margin,
            )
            trainer.train()
            names = "loss", "eval_loss", "eval_margin", "train_loss"
            history = trainer.state.log_history
            scores = [line[name] for line in history for name in names if name in line]
            trainer.gather_function = trainer.accelerator.gather  # as `Seq2SeqTrainer` sets it
            return scores, trainer.predict(rows(13, 2)).predictions, flat(model)

        ddp = run(Trainer, tmp_path / "ddp")
        with no_collectives():
            kind = {"kind": DecentralizedArguments} if source == "stream" else {}
            return ddp, run(DecentralizedTrainer, tmp_path / "ours", **kind)

    found = spawn(agent, 2)
    train_loss = np.mean([ddp[0][-1] for ddp, _ in found])  # `Trainer` does not pool its last steps
    for ddp, ours in found:
        ddp[0][-1] = float(train_loss)
        assert len(ours[0]) == 9
        torch.testing.assert_close(ours, ddp, atol=1e-6, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("own_rows", "counts"), [(True, (20, 20)), (False, (20, 43))])
def test_the_trainer_weights_the_scores_of_own_rows_by_their_number(own_rows, counts, tmp_path):
    def agent():
        from fedcons.transformers import DecentralizedTrainer

        own = rows(counts[rank()], seed=rank())
        trainer = DecentralizedTrainer(
            model := Scorer(),
            arguments(tmp_path, max_steps=-1, num_train_epochs=1),
            train_dataset=own,
            compute_metrics=median_margin,
            own_rows=own_rows,
        )
        trainer.train()
        return trainer.state.global_step, trainer.evaluate(own), model.state_dict()

    for steps, scores, state in spawn(agent, 2):
        with mock.patch(f"{__name__}.rank", lambda: 0):
            (model := Scorer()).load_state_dict(state)
        wanted = np.zeros(2)
        for seed, count in enumerate(counts):
            found = model(**default_collate(rows(count, seed)))
            margin = np.median((found["logits"][:, 1] - found["logits"][:, 0]).detach())
            wanted += np.array([found["loss"].item(), margin]) * count / sum(counts)
        assert steps == -(-max(counts) // 8)
        np.testing.assert_allclose([scores["eval_loss"], scores["eval_margin"]], wanted, rtol=1e-5)


@pytest.mark.slow
def test_all_end_with_the_best_model_and_their_own_part_with_no_shared_disk(tmp_path):
    """The first checkpoint is the best, and training stops between two exchanges."""

    def agent():
        from transformers import TrainerCallback

        from fedcons.transformers import DecentralizedTrainer

        model, held = Scorer(), []

        class Watcher(TrainerCallback):
            def on_save(self, *_, **__):
                held.append(flat(model[1]))

            def on_step_end(self, args, state, control, **_):
                control.should_training_stop |= state.global_step == 7

        often = {
            "eval_strategy": "steps",
            "eval_steps": 3,
            "save_strategy": "steps",
            "save_steps": 3,
        }
        trainer = DecentralizedTrainer(
            model,
            arguments(tmp_path / str(rank()), load_best_model_at_end=True, **often),
            train_dataset=rows(200),
            eval_dataset=[{**row, "labels": 1 - row["labels"]} for row in rows(200)],
            callbacks=[Watcher()],
            local_steps=4,
            personal=["1.bias"],
        )
        trainer.train()
        return flat(model[1]), held[0]

    (first, first_best), (second, second_best) = spawn(agent, 2)
    assert torch.equal(first, first_best) and torch.equal(second, second_best)
    assert torch.equal(first[:-2], second[:-2]) and not torch.equal(first[-2:], second[-2:])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sgd", "schedule_free_adamw"])
def test_a_trainer_that_resumes_ends_and_scores_with_one_model(name, tmp_path):
    if name != "sgd":
        pytest.importorskip("schedulefree")

    def agent():
        from fedcons.transformers import DecentralizedTrainer

        options = arguments(tmp_path, optim=name, save_strategy="steps", save_steps=3, max_steps=6)
        trainer = DecentralizedTrainer(Scorer(), options, train_dataset=rows(200), local_steps=4)
        trainer.train()
        torch.distributed.barrier()
        trainer.train(str(tmp_path / "checkpoint-3"))
        trained = flat(trainer.model)
        trainer.evaluate(rows(16))
        return trained, flat(trainer.model)

    torch.testing.assert_close(*spawn(agent, 2), atol=0, rtol=0)


@pytest.mark.slow
def test_the_trainer_resumes_each_agents_personal_part(tmp_path):
    def agent():
        from fedcons.transformers import DecentralizedTrainer

        def train(checkpoint):
            saving = {"save_strategy": "steps", "save_steps": 3}
            options = arguments(tmp_path, optim="adamw_torch", max_steps=5, **saving)
            own = {"train_dataset": rows(40, rank()), "own_rows": True, "personal": ["1.bias"]}
            DecentralizedTrainer(model := Net(), options, **own).train(checkpoint)
            torch.distributed.barrier()
            return flat(model)

        return train(None), train(str(tmp_path / "checkpoint-3"))

    first, second = spawn(agent, 2)
    torch.testing.assert_close(*first)
    torch.testing.assert_close(*second)
    assert not torch.allclose(first[0], second[0])


@pytest.mark.slow
def test_the_best_model_is_found_where_the_run_has_resumed_from(tmp_path):
    def agent():
        from fedcons.transformers import DecentralizedArguments, DecentralizedTrainer

        def train(folder, steps, checkpoint=None):
            often = {
                "eval_strategy": "steps",
                "eval_steps": 3,
                "save_strategy": "steps",
                "save_steps": 3,
            }
            best = {"load_best_model_at_end": True, "metric_for_best_model": "earliness"}
            trainer = DecentralizedTrainer(
                model := Scorer(),
                arguments(
                    tmp_path / folder, DecentralizedArguments, max_steps=steps, **often, **best
                ),
                train_dataset=rows(200),
                eval_dataset=rows(16),
                compute_metrics=lambda _: {"earliness": -trainer.state.global_step},
            )
            trainer.train(checkpoint)
            return trainer.accelerator.gather(flat(model)[None])

        return train("first", 6), train("second", 9, str(tmp_path / "first/checkpoint-6"))

    for first, second in spawn(agent, 2):
        assert torch.equal(second, first[[0, 0]])
