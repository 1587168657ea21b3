"""The training tasks on which wrapped optimizers are compared with DDP."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.optim import lr_scheduler


def mlp(*widths: int, seed: int = 0) -> nn.Module:
    torch.manual_seed(seed)
    layers = [part for pair in itertools.pairwise(widths) for part in (nn.Linear(*pair), nn.ReLU())]
    return nn.Sequential(*layers[:-1])


def _pretrained(kind: str, name: str, **options: Any) -> nn.Module:
    """Load a model quietly, by the name of one of transformers' automatic classes."""
    import transformers

    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    return getattr(transformers, kind).from_pretrained(name, **options).train()


def _mixed_precision() -> torch.autocast:
    """Multiply in bfloat16 if this processor has instructions for it, which make that quicker."""
    return torch.autocast("cpu", enabled=torch.cpu.get_capabilities().get("avx512_bf16", False))


class Task:
    """A model, its training schedule, and the rows of a data set, divided among the agents."""

    steps: int
    #: Rows in one agent's batch.
    batch_size: int
    #: The values of lr from which DDP takes its best.
    lrs: tuple[float, ...]
    #: Whether `score` is a loss, and not an accuracy.
    lower_is_better = False

    def __init__(self, rows: torch.Tensor, agents: int, skewed: bool) -> None:
        """`rows` are the training rows, in the order that gives skewed shards."""
        if not skewed:
            rows = rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))]
        self.shards = rows[: len(rows) // agents * agents].view(agents, -1)

    def batches(self, agent: int | None, seed: int = 0) -> Iterator[torch.Tensor]:
        """Yield the rows of an agent's batches. None joins all agents' batches, as DDP does."""
        generator = torch.Generator().manual_seed(seed)
        agents, size = self.shards.shape
        while True:
            places = torch.randint(size, (agents, self.batch_size), generator=generator)
            rows = self.shards.gather(1, places)
            yield rows.flatten() if agent is None else rows[agent]

    def model(self, seed: int) -> nn.Module:
        raise NotImplementedError

    def loss(self, model: nn.Module, rows: torch.Tensor) -> torch.Tensor:
        raise NotImplementedError

    def score(self, model: nn.Module) -> float:
        """Score the model on held-out rows."""
        raise NotImplementedError

    def optimizer(self, model: nn.Module, lr: float) -> torch.optim.Optimizer:
        return torch.optim.AdamW([p for p in model.parameters() if p.requires_grad], lr, fused=True)

    def scheduler(self, optimizer: torch.optim.Optimizer) -> lr_scheduler.LRScheduler:
        """Warm up over a tenth of the steps, and then decay linearly to 0."""
        warm_up = self.steps // 10
        return lr_scheduler.LambdaLR(
            optimizer, lambda step: min(step / warm_up, (self.steps - step) / (9 * warm_up))
        )


class Letter(Task):
    """An MLP learns the letter data set. Skewed shards are sorted by label."""

    steps, batch_size, lrs = 1500, 32, (0.01, 0.02, 0.04)
    #: Of the 20,000 rows, this many are for training.
    TRAINING_ROWS = 16_000

    def __init__(self, folder: Path, agents: int, skewed: bool) -> None:
        frame = pd.read_csv(folder / "letter/letter-recognition.data", header=None)
        x = torch.tensor(frame.iloc[:, 1:].to_numpy("float32"))
        training = x[: self.TRAINING_ROWS]
        self.x = (x - training.mean(0)) / training.std(0)
        self.y = torch.tensor(frame[0].map(ord) - ord("A"))
        super().__init__(self.y[: self.TRAINING_ROWS].argsort(stable=True), agents, skewed)

    def model(self, seed: int) -> nn.Module:
        return mlp(16, 64, 64, 26, seed=seed)

    def loss(self, model: nn.Module, rows: torch.Tensor) -> torch.Tensor:
        return cross_entropy(model(self.x[rows]), self.y[rows])

    @torch.no_grad()
    def score(self, model: nn.Module, part: slice = slice(None)) -> float:
        x, y = self.x[self.TRAINING_ROWS :][part], self.y[self.TRAINING_ROWS :][part]
        return (model(x).argmax(1) == y).float().mean().item()

    def optimizer(self, model: nn.Module, lr: float) -> torch.optim.Optimizer:
        return torch.optim.Adam(model.parameters(), lr, fused=True)

    def scheduler(self, optimizer: torch.optim.Optimizer) -> lr_scheduler.LRScheduler:
        return lr_scheduler.CosineAnnealingLR(optimizer, self.steps)


class _Classifier(nn.Module):
    """Tells banking77's intents apart by the mean of an encoder's output over a text."""

    def __init__(self, encoder: nn.Module, head: nn.Linear) -> None:
        super().__init__()
        self.encoder, self.head = encoder, head

    def forward(self, tokens: dict[str, torch.Tensor]) -> torch.Tensor:
        mask = tokens["attention_mask"][:, :, None]
        return self.head((self.encoder(**tokens).last_hidden_state * mask).sum(1) / mask.sum(1))


class Banking(Task):
    """Two layers of MiniLM learn banking77's intents by LoRA. Skewed shards are sorted by label."""

    steps, batch_size, lrs = 300, 8, (5e-3, 1e-2, 2e-2)
    PRETRAINED = "sentence-transformers/all-MiniLM-L6-v2"

    def __init__(self, folder: Path, agents: int, skewed: bool) -> None:
        import transformers

        training, test = (pd.read_csv(folder / f"banking77/{n}.csv") for n in ("train", "test"))
        frame = pd.concat([training, test])
        tokenizer = transformers.AutoTokenizer.from_pretrained(self.PRETRAINED)
        options = {"padding": "max_length", "max_length": 20, "truncation": True}
        self.tokens = dict(tokenizer(frame.text.tolist(), return_tensors="pt", **options))
        self.y = torch.tensor(pd.factorize(frame.category, sort=True)[0])
        self.held_out = torch.arange(len(training), len(frame))
        super().__init__(self.y[: len(training)].argsort(stable=True), agents, skewed)

    def model(self, seed: int) -> nn.Module:
        import peft

        torch.manual_seed(seed)
        options = {"num_hidden_layers": 2, "add_pooling_layer": False}
        encoder = _pretrained("AutoModel", self.PRETRAINED, **options)
        lora = peft.LoraConfig(r=8, lora_alpha=16, target_modules=["query", "value"])
        head = nn.Linear(encoder.config.hidden_size, 77)
        return _Classifier(peft.get_peft_model(encoder, lora), head).train()

    def _logits(self, model: nn.Module, rows: torch.Tensor) -> torch.Tensor:
        return model({key: values[rows] for key, values in self.tokens.items()})

    def loss(self, model: nn.Module, rows: torch.Tensor) -> torch.Tensor:
        return cross_entropy(self._logits(model, rows), self.y[rows])

    @torch.no_grad()
    def score(self, model: nn.Module) -> float:
        logits = torch.cat([self._logits(model.eval(), rows) for rows in self.held_out.split(128)])
        return (logits.argmax(1) == self.y[self.held_out]).float().mean().item()


class DistilBert(Banking):
    """Two layers of DistilBERT learn banking77's intents, with all weights but the embeddings."""

    steps, lrs = 200, (4e-4,)
    PRETRAINED = "distilbert/distilbert-base-uncased"

    def model(self, seed: int) -> nn.Module:
        encoder = _pretrained("AutoModel", self.PRETRAINED, n_layers=2)
        encoder.embeddings.requires_grad_(False)
        torch.manual_seed(seed)
        return _Classifier(encoder, nn.Linear(encoder.config.hidden_size, 77))

    def _logits(self, model: nn.Module, rows: torch.Tensor) -> torch.Tensor:
        with _mixed_precision():
            return super()._logits(model, rows).float()


class ShortDistilBert(DistilBert):
    """The same fine-tune in so few steps that any delay in learning shows in its accuracy."""

    steps = 80


class _Transformer(nn.Module):
    """Predicts each next character, with two layers of width 64."""

    def __init__(self, characters: int, context: int) -> None:
        super().__init__()
        self.characters, self.places = nn.Embedding(characters, 64), nn.Embedding(context, 64)
        self.layers = nn.ModuleList(
            nn.TransformerEncoderLayer(64, 4, 256, dropout=0, batch_first=True, norm_first=True)
            for _ in range(2)
        )
        self.head = nn.Sequential(nn.LayerNorm(64), nn.Linear(64, characters))
        self.register_buffer("mask", nn.Transformer.generate_square_subsequent_mask(context))

    def forward(self, text: torch.Tensor) -> torch.Tensor:
        hidden = self.characters(text) + self.places.weight
        for layer in self.layers:
            hidden = layer(hidden, self.mask, is_causal=True)
        return self.head(hidden)


class Shakespeare(Task):
    """A small transformer learns Shakespeare from scratch. A row is a passage of 65 characters.

    Plays differ little in their letters, so skewed shards are sorted by the number of capitals: one
    agent has the long speeches, and another the quick exchanges with their speakers' names.
    """

    steps, batch_size, lrs = 600, 8, (2e-2, 4e-2, 8e-2)
    lower_is_better = True
    CONTEXT = 64

    def __init__(self, folder: Path, agents: int, skewed: bool) -> None:
        tokens, capitals = (
            values.unfold(0, self.CONTEXT + 1, self.CONTEXT)
            for values in self._read(folder / "shakespeare/input.txt")
        )
        self.passages, capitals = tokens, capitals.sum(1)
        every = torch.arange(len(tokens))
        self.held_out, training = every[every % 10 == 0], every[every % 10 > 0]
        super().__init__(training[capitals[training].argsort(stable=True)], agents, skewed)

    def _read(self, file: Path) -> tuple[torch.Tensor, torch.Tensor]:
        """Return the tokens of the whole text, and the number of capitals in each."""
        data = torch.tensor(list(file.read_bytes()))
        return data.unique(return_inverse=True)[1], (data >= ord("A")) & (data <= ord("Z"))

    def model(self, seed: int) -> nn.Module:
        torch.manual_seed(seed)
        return _Transformer(int(self.passages.max()) + 1, self.CONTEXT)

    def _logits(self, model: nn.Module, text: torch.Tensor) -> torch.Tensor:
        return model(text)

    def loss(self, model: nn.Module, rows: torch.Tensor) -> torch.Tensor:
        text = self.passages[rows]
        return cross_entropy(self._logits(model, text[:, :-1]).flatten(0, 1), text[:, 1:].flatten())

    @torch.no_grad()
    def score(self, model: nn.Module) -> float:
        parts = self.held_out.split(128)
        return sum(self.loss(model, rows).item() * len(rows) for rows in parts) / len(self.held_out)


class DistilGpt2(Shakespeare):
    """All of distilgpt2 but its embeddings is fine-tuned on passages of 33 tokens.

    This task is held out: nothing in fedcons may be tuned on it. Only DDP chooses its lr.
    """

    steps, batch_size, lrs = 60, 2, (1e-4, 2e-4, 4e-4)
    CONTEXT = 32
    PRETRAINED = "distilbert/distilgpt2"

    def __init__(self, folder: Path, agents: int, skewed: bool) -> None:
        super().__init__(folder, agents, skewed)
        self.held_out = self.held_out[::4]  # scoring them all would take as long as training

    def _read(self, file: Path) -> tuple[torch.Tensor, torch.Tensor]:
        import transformers

        text, tokenizer = (
            file.read_text(),
            transformers.AutoTokenizer.from_pretrained(self.PRETRAINED),
        )
        found = tokenizer(text, return_offsets_mapping=True, verbose=False)
        capitals = [sum(map(str.isupper, text[start:end])) for start, end in found.offset_mapping]
        return torch.tensor(found.input_ids), torch.tensor(capitals)

    def model(self, seed: int) -> nn.Module:
        model = _pretrained("AutoModelForCausalLM", self.PRETRAINED)
        model.transformer.wte.requires_grad_(False)
        model.transformer.wpe.requires_grad_(False)
        return model

    def _logits(self, model: nn.Module, text: torch.Tensor) -> torch.Tensor:
        with _mixed_precision():
            return model(text, use_cache=False).logits.float()

    def score(self, model: nn.Module) -> float:
        return super().score(model.eval())
