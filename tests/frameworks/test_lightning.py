"""`DecentralizedStrategy`, beside Lightning's own "ddp"."""

import importlib.util
from datetime import timedelta

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, IterableDataset

from fedcons import InputError, spawn
from tests.frameworks.collectives import no_collectives
from tests.frameworks.silencing import SILENCED_STEP, silenced
from tests.optim.loop.loops import both_mixings, every_mixing, flat, rank

pytestmark = [
    pytest.mark.usefixtures("shared_agents"),
    pytest.mark.skipif(not importlib.util.find_spec("lightning"), reason="it needs lightning"),
]


def rows(count, seed=None):
    seed = rank() if seed is None else seed
    return torch.randn(count, 4, generator=torch.Generator().manual_seed(seed)) + seed


def fit(
    strategy, loader, *, loss_factor=lambda step: 1, validation=None, is_private=False, **options
):
    """Each agent seeds its model for itself, as DDP allows."""
    import lightning

    from fedcons.lightning import DecentralizedStrategy

    class Net(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            torch.manual_seed(rank())
            frozen = nn.Linear(4, 8).requires_grad_(False)
            self.net = nn.Sequential(frozen, nn.BatchNorm1d(8), nn.Linear(8, 1))

        def training_step(self, x):
            loss = (self.net(x).float() - x[:, :1]).square().mean()
            self.log("loss", loss, sync_dist=True)
            return loss * loss_factor(self.global_step)

        def validation_step(self, x):
            pass

        def configure_optimizers(self):
            if is_private:
                return silenced(self, self.net[2])
            return torch.optim.SGD([p for p in self.parameters() if p.requires_grad], lr=0.1)

    strategy = strategy if strategy == "ddp" else DecentralizedStrategy(**strategy)
    trainer = quiet_trainer(strategy, use_distributed_sampler=False, **options)
    trainer.fit(model := Net(), loader, validation)
    return model, trainer


@pytest.mark.slow
@both_mixings
def test_lightnings_checkpoints_are_the_common_model(mixing, tmp_path):
    def agent():
        from lightning.pytorch.callbacks import ModelCheckpoint

        held = {}

        class Saver(ModelCheckpoint):
            def on_save_checkpoint(self, trainer, model, checkpoint):
                held[trainer.global_step] = {k: v.clone() for k, v in model.state_dict().items()}

        saver = Saver(tmp_path, "{step}", every_n_train_steps=3, save_top_k=-1)
        loader = DataLoader(rows(48), 8)
        fit({"mixing": mixing, "local_steps": 4}, loader, callbacks=[saver])
        return held

    _, at_agent_1 = spawn(agent, 2)
    for step in (3, 6):
        saved = torch.load(tmp_path / f"step={step}.ckpt", weights_only=False)["state_dict"]
        torch.testing.assert_close(dict(saved), at_agent_1[step], atol=0, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["bf16-mixed", "16-mixed"])
@both_mixings
def test_lightning_clips_under_mixed_precision_as_ddp_does(mixing, precision):
    """On the same rows, both take the same steps. Each is clipped, to a length of 0.01."""

    def agent():
        from lightning.pytorch.plugins import MixedPrecision

        found = []
        for strategy in ("ddp", {"mixing": mixing}):
            scaler = torch.amp.GradScaler("cpu", 64.0) if precision == "16-mixed" else None
            options = {
                "plugins": MixedPrecision(precision, "cpu", scaler),
                "gradient_clip_val": 0.1,
            }
            found.append(flat(fit(strategy, DataLoader(rows(64, 0), 8), **options)[0]))
        return found

    for ddp, ours in spawn(agent, 2):
        torch.testing.assert_close(ours, ddp, atol=1e-3, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize(("batches", "has_scaler"), [(1, False), (2, False), (2, True)])
def test_lightning_clips_the_mean_gradient_as_ddp_does(batches, has_scaler):
    """The agents' rows differ, and every step is clipped."""

    def agent():
        from lightning.pytorch.plugins import MixedPrecision

        found = []
        for strategy in ("ddp", {}):
            options = {"gradient_clip_val": 0.1, "accumulate_grad_batches": batches}
            if has_scaler:
                scaler = torch.amp.GradScaler("cpu", 64.0)
                options["plugins"] = MixedPrecision("16-mixed", "cpu", scaler)
            found.append(flat(fit(strategy, DataLoader(rows(64), 8), **options)[0]))
        return found

    for ddp, ours in spawn(agent, 2):
        torch.testing.assert_close(ours, ddp)


@pytest.mark.slow
def test_lightning_sends_no_gradient_before_opacus_has_replaced_it():
    pytest.importorskip("opacus")

    def agent():
        model, _ = fit({}, DataLoader(rows(32), 8), is_private=True, gradient_clip_val=0.1)
        torch.manual_seed(0)
        nn.Linear(4, 8)  # which agent 0 drew first
        return flat(model.net[2]), flat(nn.Linear(8, 1))

    for found, first in spawn(agent, 2):
        torch.testing.assert_close(found, first - 4 * SILENCED_STEP)


@pytest.mark.slow
@every_mixing
def test_lightnings_scaler_may_overflow_at_one_agent(mixing):
    def agent():
        from lightning.pytorch.plugins import MixedPrecision

        scaler = torch.amp.GradScaler("cpu", 64.0)
        model, trainer = fit(
            {"mixing": mixing},
            DataLoader(rows(64), 8),
            loss_factor=lambda step: float("inf") if (rank(), step) == (1, 2) else 1,
            plugins=MixedPrecision("16-mixed", "cpu", scaler),
            gradient_clip_val=1.0,
        )
        return flat(model), trainer.optimizers[0].steps, scaler.get_scale()

    weights, steps, scales = zip(*spawn(agent, 2), strict=True)
    assert torch.equal(*weights)
    # As under DDP, the mean gradient shows the overflow to every agent's scaler.
    assert (steps, scales) == ((8, 8), (32 if mixing == "gradients" else 64, 32))


@pytest.mark.slow
@pytest.mark.parametrize("has_length", [True, False])
@both_mixings
def test_lightnings_uneven_loaders_end(mixing, has_length):
    class Stream(IterableDataset):
        def __iter__(self):
            return iter(rows(24 + 32 * rank()))

    def agent():
        loader = DataLoader(rows(24 + 32 * rank()) if has_length else Stream(), 8)
        validation = DataLoader(rows(8 + 8 * rank()), 8)
        model, trainer = fit({"mixing": mixing}, loader, validation=validation, max_epochs=2)
        return flat(model), trainer.global_step

    weights, steps = zip(*spawn(agent, 2), strict=True)
    assert torch.equal(*weights)
    assert steps == (14, 14)


def quiet_trainer(strategy, **options):
    import lightning

    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    options = {"max_epochs": 1, "enable_checkpointing": "callbacks" in options, **quiet, **options}
    return lightning.Trainer(accelerator="cpu", devices=2, strategy=strategy, **options)


def scorer():
    import lightning
    from torchmetrics.classification import BinaryAccuracy, BinaryAUROC

    class Scorer(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            torch.manual_seed(rank())
            self.body, self.head = nn.Linear(4, 4), nn.Linear(4, 1)
            self.accuracy, self.area = BinaryAccuracy(), BinaryAUROC()
            self.seen = set()

        def prepare_data(self):
            """Lightning puts a barrier of its own round this."""

        def training_step(self, x):
            self.seen.update(x[:, 0].tolist())
            return (self.head(self.body(x)) - x[:, :1]).square().mean()

        def validation_step(self, x):
            chances, labels = self.head(self.body(x))[:, 0].sigmoid(), (x[:, 1] > 0).long()
            for name in ("mean", "sum", "max", "min"):
                self.log(name, chances.mean(), sync_dist=True, reduce_fx=name)
            self.accuracy.update(chances, labels)
            self.area.update(chances, labels)
            self.log_dict({"accuracy": self.accuracy, "area": self.area})

        def on_train_end(self):
            self.at_end = flat(self.body), self.all_gather(rank()).tolist()

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), lr=0.1, momentum=0.5)

    return Scorer()


@pytest.mark.slow
def test_lightning_scores_as_under_ddp_with_no_collective_of_torchs():
    def agent():
        from fedcons.lightning import DecentralizedStrategy

        def scores(strategy):
            loader = DataLoader(rows(48, 0), 8)
            (untrained,) = quiet_trainer(strategy()).validate(scorer(), loader, verbose=False)
            trainer = quiet_trainer(strategy())
            trainer.fit(model := scorer(), loader, loader)
            return untrained, trainer.callback_metrics, model.at_end

        ddp = scores(lambda: "ddp")
        with no_collectives():
            return ddp, scores(DecentralizedStrategy)

    for ddp, ours in spawn(agent, 2):
        torch.testing.assert_close(ours, ddp)


@pytest.mark.slow
@pytest.mark.parametrize(("own_rows", "counts"), [(True, (24, 24)), (False, (24, 40))])
def test_lightning_uses_all_of_an_agents_own_rows_and_ends_with_one_model(own_rows, counts):
    def agent():
        from fedcons.lightning import DecentralizedStrategy

        usual = {"process_group_backend": "gloo", "find_unused_parameters": True}
        strategy = DecentralizedStrategy(
            own_rows=own_rows, local_steps=8, timeout=timedelta(minutes=1), **usual
        )
        quiet_trainer(strategy).fit(model := scorer(), DataLoader(rows(counts[rank()]), 8))
        return len(model.seen), model.at_end[0]

    seen, at_end = zip(*spawn(agent, 2), strict=True)
    assert seen == counts
    assert torch.equal(*at_end)


@pytest.mark.slow
def test_lightning_resumes_each_agents_personal_part(tmp_path):
    def agent():
        from lightning.pytorch.callbacks import ModelCheckpoint

        from fedcons.lightning import DecentralizedStrategy

        def train(epochs, folder, checkpoint=None):
            strategy = DecentralizedStrategy(own_rows=True, personal=["head"])
            saver = ModelCheckpoint(tmp_path / folder, "{epoch}")
            trainer = quiet_trainer(strategy, max_epochs=epochs, callbacks=[saver])
            trainer.fit(model := scorer(), DataLoader(rows(8), 8), ckpt_path=checkpoint)
            trainer.validate(model, DataLoader(rows(16), 8), ckpt_path="best", verbose=False)
            return flat(model.body), flat(model.head)

        train(2, "first")
        return train(4, "resumed", tmp_path / "first/epoch=1.ckpt"), train(4, "unbroken")

    first, second = spawn(agent, 2)
    torch.testing.assert_close(*first)
    torch.testing.assert_close(*second)
    assert not torch.allclose(first[0][1], second[0][1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("optimizers", "message"),
    [(1, "cannot go with manual optimization"), (2, "takes one optimizer")],
)
def test_lightning_refuses_what_cannot_go_with_min_agents(optimizers, message):
    def agent():
        from fedcons.lightning import DecentralizedStrategy

        model = scorer()
        model.automatic_optimization = False
        model.configure_optimizers = lambda: [
            torch.optim.SGD(part.parameters()) for part in (model.body, model.head)[:optimizers]
        ]
        with pytest.raises(InputError, match=message):
            quiet_trainer(DecentralizedStrategy(min_agents=2)).fit(model, DataLoader(rows(8), 8))
        with pytest.raises(InputError, match="ddp_comm_hook is for DDP's all-reduce"):
            DecentralizedStrategy(ddp_comm_hook=print)
        return True

    assert all(spawn(agent, 2))
