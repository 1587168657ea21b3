"""A Transformers `Trainer` whose agents talk only along their graph. See docs/frameworks.md."""

import contextlib
import logging
import os
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch

from fedcons.errors import InputError
from fedcons.frameworks.agents import Agents
from fedcons.frameworks.epochs import Position
from fedcons.frameworks.loaders import EvenLoader, evened
from fedcons.frameworks.optimizers import FrameworkOptimizers, Method, take_options
from fedcons.frameworks.personal import PersonalPart
from fedcons.frameworks.replacing import replacing
from fedcons.frameworks.scores import Verdicts, pooled
from fedcons.network.launcher import Master
from fedcons.optim import PPCM
from fedcons.optim.running.batches import length_of

try:
    from transformers import Trainer, TrainerCallback
    from transformers.optimization import GreedyLR
    from transformers.trainer import TRAINER_STATE_NAME
    from transformers.training_args import ParallelMode

    from fedcons.frameworks.trainer_launch import DecentralizedArguments, without_collectives
    from fedcons.frameworks.trainer_loaders import TrainerLoaders
    from fedcons.frameworks.trainer_scores import follow_verdicts, gathering, gathers_of
except ImportError as error:
    raise ImportError(
        "fedcons.transformers needs the extra: install 'fedcons[transformers]'"
    ) from error

__all__ = ["DecentralizedArguments", "DecentralizedTrainer"]


class DecentralizedTrainer(Trainer):
    """A `Trainer` whose optimizer takes the place of DDP.

    It wraps whichever optimizer the trainer makes or is given. The agents take their mean model
    before each evaluation and checkpoint, and at the end of training. An agent with fewer batches
    than another repeats some. In a study, each site has its own rows, checkpoints and logs.

    Args:
        *args: As for `Trainer`.
        method: What wraps a plain optimizer. A fedcons optimizer is used as it is.
        own_rows: Each agent uses all of its data sets, and not a share. That is always so in a
            study, and where the agents' data sets differ in length.
        **kwargs: `Trainer`'s other arguments, and the method's, such as `min_agents`.

    Example::

        DecentralizedTrainer(model, arguments, train_dataset=rows, local_steps=4).train()
    """

    optimizer: Any
    gather_function: Any
    current_flos: float
    _globalstep_last_logged: int

    def __init__(
        self, *args: Any, method: Method = PPCM, own_rows: bool = False, **kwargs: Any
    ) -> None:
        self._method, self._own_rows = method, own_rows
        self._options = take_options(kwargs)
        self._agents = Agents(self._options)
        #: None until training begins.
        self._decentralised: FrameworkOptimizers | None = None
        super().__init__(*args, **kwargs)
        if self.is_deepspeed_enabled or self.is_fsdp_enabled:
            raise InputError("DeepSpeed and FSDP shard the model, but each agent needs all of it")
        if self.accelerator.dispatch_batches:
            raise InputError("dispatch_batches would send one agent's rows to the others; drop it")
        self.args.average_tokens_across_devices = False  # which would gather at every step
        # It goes first, so that the other callbacks see the run's step, and the final model.
        hooks = _Hooks(self._begin_training, self._count_step, self._share_best_model)
        self.callback_handler.callbacks.insert(0, hooks)

    def create_accelerator_and_postprocess(self) -> None:
        """Every model and loader passes through the accelerator, whatever a subclass does."""
        super().create_accelerator_and_postprocess()
        accelerator = self.accelerator
        seed = self.args.seed if self.args.data_seed is None else self.args.data_seed
        self._loaders = TrainerLoaders(accelerator, seed, self._own_rows)
        accelerator.prepare_data_loader = self._loaders.prepare
        accelerator.prepare_model = partial(_prepare_without_ddp, accelerator.prepare_model)
        accelerator.clip_grad_norm_ = partial(self._clip_mean, accelerator.clip_grad_norm_)
        if isinstance(self.args, DecentralizedArguments) and not self._agents.is_in_study:
            # Without a process group, a script's own calls of these would do nothing.
            accelerator.wait_for_everyone = self._agents.barrier
            for name, method in gathers_of(self._agents).items():
                setattr(accelerator, name, method)

    # Training

    def train(self, *args: Any, **kwargs: Any) -> Any:
        self._agents, self._decentralised = Agents(self._options), None
        self._verdicts = Verdicts(self._agents)
        #: The steps at which this process has saved a checkpoint.
        self._saved_at: set[int] = set()
        # Subclasses override these two methods, so they are wrapped here.
        set_up = partial(self._set_up, self.get_train_dataloader, self.create_optimizer)
        with (
            replacing(self, "get_train_dataloader", set_up),
            replacing(self, "create_optimizer", lambda *_: self.optimizer),
        ):
            return super().train(*args, **kwargs)

    def _set_up(self, own_loader: Callable[[], Any], make_optimizer: Callable[[], Any]) -> Any:
        """Make the optimizer before any sum, so that a run can begin without a late agent."""
        make_optimizer()
        ours = FrameworkOptimizers(self.model, [self.optimizer], self._method, self._options)
        self._decentralised, self.optimizer = ours, ours.outer[0]
        agents = self._agents
        agents.is_elastic = ours.is_elastic
        if (
            ours.is_elastic
            and Master.of_this_process()
            and self.args.parallel_mode == ParallelMode.DISTRIBUTED
        ):
            logging.getLogger("fedcons").warning(
                "an agent that starts again may wait in TrainingArguments for a process group of "
                "all agents. Use DecentralizedArguments, from fedcons.transformers"
            )
        loader = self._loaders.whole_if_own(own_loader(), agents)
        if self._loaders.is_share(loader) and length_of(loader) is None and not ours.is_elastic:
            return loader  # Accelerate deals one stream out evenly
        return evened(loader, agents)

    @property
    def _optimizers(self) -> FrameworkOptimizers:
        if self._decentralised is None:
            raise RuntimeError("training has not begun")
        return self._decentralised

    @property
    def _plateau(self) -> Any:
        """The scheduler, if it steps on a score."""
        kinds = torch.optim.lr_scheduler.ReduceLROnPlateau, GreedyLR
        return self.lr_scheduler if isinstance(self.lr_scheduler, kinds) else None

    def _begin_training(self) -> None:
        self._offset = self.state.global_step - self._optimizers.steps
        #: The steps that this agent has taken itself, since the loss was last pooled.
        self._own_steps = 0
        self._has_jumped = False
        if not self._plateau:
            self._optimizers.keep_in_step([self.lr_scheduler])

    def _clip_mean(self, clip: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        if self._decentralised:
            self._decentralised.synchronize()
        return clip(*args, **kwargs)

    def get_resumed_dataloader(self, dataloader: Any, batches: int, /) -> Any:
        if isinstance(dataloader, EvenLoader):
            return dataloader.skipping(batches)
        return super().get_resumed_dataloader(dataloader, batches)

    def _track_num_input_tokens(self, inputs: Any) -> None:
        if self.args.include_num_input_tokens_seen != "no":
            agents = self._agents
            is_own = agents.is_in_study or agents.is_elastic
            with gathering(self.accelerator, None if is_own else agents):
                super()._track_num_input_tokens(inputs)

    # Following a jump, under `min_agents`

    def _count_step(self) -> None:
        self._optimizers.note_step()
        self._own_steps += 1
        state, step = self.state, self._optimizers.steps + self._offset
        if self._agents.is_elastic and step != state.global_step:
            state.global_step, self._has_jumped = step, True
            state.epoch = self._position.epoch + self._position.batches / self._batches_in_epoch
            self._globalstep_last_logged = min(self._globalstep_last_logged, step - 1)

    @property
    def _position(self) -> Position:
        batches_in_step = self.args.gradient_accumulation_steps
        return Position.after(self.state.global_step, self._batches_in_epoch, batches_in_step)

    def _run_epoch(self, **place: Any) -> None:
        """After a jump, enter the epoch again as if from a checkpoint of the new step."""
        if not self._agents.is_elastic:
            return super()._run_epoch(**place)
        self._batches_in_epoch: int = place["steps_in_epoch"]
        steps_in_epoch = place["num_update_steps_per_epoch"]
        epoch, steps = divmod(self.state.global_step, steps_in_epoch)
        while True:
            place["epoch"] = place["epochs_trained"] = epoch
            place["steps_trained_in_current_epoch"] = steps * self.args.gradient_accumulation_steps
            place["resume_from_checkpoint"] = self.args.output_dir  # which has no random states
            with contextlib.suppress(_JumpError), replacing(self.args, "ignore_data_skip", False):
                return super()._run_epoch(**place)
            is_over = self.control.should_training_stop
            epoch, steps = self._position.epoch, steps_in_epoch if is_over else self._position.steps

    # Logging and evaluating

    def _maybe_log_save_evaluate(self, tr_loss: torch.Tensor, *args: Any, **kwargs: Any) -> None:
        agents, control = self._agents, self.control
        if control.should_log:
            self._pool_loss(tr_loss)
        votes = control.should_evaluate and (agents.is_elastic or agents.is_in_study)
        if agents.is_elastic and (control.should_evaluate or control.should_save):
            self._meet()
        with without_collectives(self.args, agents):
            super()._maybe_log_save_evaluate(tr_loss, *args, **kwargs)
        if votes:  # an agent that missed some evaluations may have a callback that would go on
            self.control.should_training_stop = agents.any(self.control.should_training_stop)
        if self._has_jumped:
            self._has_jumped = False
            raise _JumpError

    def _meet(self) -> None:
        """Before a model is judged or saved, give all agents that model and the earlier scores."""
        if self.control.should_evaluate:
            follow_verdicts(self, self._verdicts, self._plateau)
        elif self._optimizers.are_apart:
            self._agents.barrier()  # which brings an agent that lags to this step
        self._average_if_apart()

    def _pool_loss(self, tr_loss: torch.Tensor) -> None:
        """Turn this agent's sum of losses into what it would be at the agents' mean loss."""
        if (steps := self.state.global_step - self._globalstep_last_logged) > 0:
            own = float(tr_loss), self._own_steps, self.current_flos
            loss, steps_taken, flos = self._agents.add(*own)
            tr_loss.fill_(loss / steps_taken * steps)
            self.state.total_flos += flos
            self._own_steps, self.current_flos = 0, 0

    def store_flos(self) -> None:
        """They are pooled with the loss."""

    def evaluation_loop(self, dataloader: Any, description: str, *args: Any, **kwargs: Any) -> Any:
        """Gather the shares of one data set. Of rows that are an agent's own, pool only scores."""
        agents = self._agents = self._agents if self._decentralised else Agents(self._options)
        is_alone = agents.is_in_study and description == "Prediction"
        self._average_if_apart()
        if agents.is_elastic:  # a lost agent's share would be missing
            dataloader = self._loaders.whole(dataloader)
        else:
            dataloader = self._loaders.whole_if_own(dataloader, agents)
        is_share = self._loaders.is_share(dataloader)
        has_plain_gather = self.gather_function == self.accelerator.gather  # as Seq2SeqTrainer has
        with gathering(self.accelerator, agents if is_share else None):
            if has_plain_gather:
                self.gather_function = self.accelerator.gather
            output = super().evaluation_loop(dataloader, description, *args, **kwargs)
        if is_share or is_alone or agents.size == 1:
            return output
        return output._replace(metrics=pooled(output.metrics, output.num_samples, agents))

    def _average_if_apart(self, for_checkpoint: bool = False) -> None:
        ours = self._decentralised
        if ours and ours.are_apart:
            if hasattr(self.optimizer, "eval"):
                self.optimizer.eval()  # which moves a schedule-free optimizer's weights
            (ours.average_for_checkpoint if for_checkpoint else ours.average)()

    # Checkpoints

    @property
    def _personal(self) -> PersonalPart:
        return PersonalPart(self.model, self._options, self._agents)

    @contextlib.contextmanager
    def _saving(self) -> Iterator[None]:
        ours = self._decentralised
        saver = ours.lowest_agent if ours and ours.is_elastic else None
        with without_collectives(self.args, self._agents, saver):
            yield

    def save_model(self, *args: Any, **kwargs: Any) -> None:
        if not self._agents.is_elastic:
            self._average_if_apart(for_checkpoint=True)
        with self._saving():
            super().save_model(*args, **kwargs)

    def _folder_of(self, step: int, trial: Any) -> str:
        return os.path.join(self._get_output_dir(trial), f"checkpoint-{step}")

    def _save_checkpoint(self, model: torch.nn.Module, trial: Any) -> None:
        step = self.state.global_step
        if not self._agents.is_elastic:
            self._average_if_apart(for_checkpoint=True)
        optimizers = [] if self.args.save_only_model else [self.optimizer]
        self._personal.save(f"{self._folder_of(step, trial)}/", optimizers)
        with self._saving():
            super()._save_checkpoint(model, trial)
            if self.args.should_save:
                self._saved_at.add(step)

    def _load_from_checkpoint(self, folder: str, *args: Any, **kwargs: Any) -> None:
        with self._personal.through_load(f"{folder}/"):
            super()._load_from_checkpoint(folder, *args, **kwargs)

    def _load_optimizer_and_scheduler(self, folder: str) -> None:
        super()._load_optimizer_and_scheduler(folder)
        for own in self._personal.optimizer_states(f"{folder}/"):
            self.optimizer.load_state_dict(own)

    # The end

    def _finalize_training(self, trial: Any, *args: Any, **kwargs: Any) -> Any:
        state, agents = self.state, self._agents
        self._pool_loss(self._tr_loss)
        if hasattr(self.optimizer, "eval") and self._optimizers.are_apart:
            self.optimizer.eval()
        self._optimizers.finish()
        if agents.is_elastic:
            follow_verdicts(self, self._verdicts, self._plateau)
        if state.best_global_step:
            agents.barrier()  # another agent may still be writing it
            self._find_best_checkpoint(self._folder_of(state.best_global_step, trial))
        with self._saving():
            return super()._finalize_training(trial, *args, **kwargs)

    def _find_best_checkpoint(self, usual: str) -> None:
        """It may also be an earlier best, or lie where the run has resumed from."""
        folders = filter(None, [usual, self.state.best_model_checkpoint])
        whole = (name for name in folders if os.path.exists(f"{name}/{TRAINER_STATE_NAME}"))
        self.state.best_model_checkpoint = next(whole, None)
        if self.args.load_best_model_at_end and self.state.best_model_checkpoint is None:
            self._personal.load(f"{usual}/")

    def _load_best_model(self) -> None:
        with self._personal.through_load(f"{self.state.best_model_checkpoint}/"):
            super()._load_best_model()

    def _share_best_model(self) -> None:
        """An agent lacks that checkpoint if it was away then, or shares no disk with the saver."""
        state = self.state
        if self.args.load_best_model_at_end and self._agents.size > 1:
            folder, step = state.best_model_checkpoint or "", state.best_global_step
            # A folder that this process has not written may be left over from another run.
            claim = bool(folder) * (1 + folder.endswith(f"-{step}") + (step in self._saved_at))
            self._agents.share(list(self._personal.the_trained_rest().values()), claim)


def _prepare_without_ddp(
    prepare: Callable[..., Any], model: torch.nn.Module, device_placement: Any = None, **_: Any
) -> Any:
    """In evaluation mode, Accelerate places a model and sets up autocast, but does not wrap it."""
    return prepare(model, device_placement, evaluation_mode=True)


class _JumpError(Exception):
    """Leaves an epoch whose count of batches no longer fits the run's step."""


class _Hooks(TrainerCallback):
    """Calls a function when training begins, after each step, and when it ends."""

    def __init__(
        self, begin: Callable[[], None], step: Callable[[], None], end: Callable[[], None]
    ) -> None:
        self._begin, self._step, self._end = begin, step, end

    def on_train_begin(self, *args: Any, **kwargs: Any) -> None:
        self._begin()

    def on_step_end(self, *args: Any, **kwargs: Any) -> None:
        self._step()

    def on_train_end(self, *args: Any, **kwargs: Any) -> None:
        self._end()
