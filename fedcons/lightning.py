"""A Lightning strategy whose agents talk only along their graph. See docs/frameworks.md."""

import contextlib
import os
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from torch.utils.data import DistributedSampler

from fedcons.errors import InputError
from fedcons.frameworks.agents import Agents
from fedcons.frameworks.loaders import evened, rows_differ
from fedcons.frameworks.optimizers import FrameworkOptimizers, Method
from fedcons.frameworks.personal import PersonalPart
from fedcons.frameworks.replacing import replacing
from fedcons.network.gloo.rendezvous import default_group
from fedcons.network.gloo.wires.directory import ProcessInfo
from fedcons.network.study import Study
from fedcons.optim import PPCM
from fedcons.optim.running.batches import length_of
from fedcons.optim.wrapping import WrappingOptimizer

try:
    from lightning.pytorch import Trainer
    from lightning.pytorch.plugins.environments import TorchElasticEnvironment
    from lightning.pytorch.strategies import DDPStrategy, ddp
    from lightning.pytorch.trainer.connectors import data_connector
except ImportError as error:
    raise ImportError("fedcons.lightning needs the extra: install 'fedcons[lightning]'") from error

from fedcons.frameworks.lightning_elastic import ElasticLoop, require_countable
from fedcons.frameworks.lightning_launch import GivenPlace, split_arguments
from fedcons.frameworks.lightning_metrics import pooled_metrics

__all__ = ["DecentralizedStrategy"]


class DecentralizedStrategy(DDPStrategy):
    """Starts processes and divides the data as DDP does, but leaves the model unwrapped.

    The agents take their mean model before each validation and checkpoint, and at the end of
    training. An agent with fewer batches than another repeats some. In a study, each site is to
    Lightning a run of one process, with its own rows, checkpoints and logs.

    Args:
        method: What wraps each plain optimizer that `configure_optimizers` returns. A fedcons
            optimizer is used as it is.
        start_method: As for `DDPStrategy`.
        own_rows: Each agent uses all that its loaders hold, and not a share. That is always so in
            a study, and where the agents' data sets differ in length.
        **kwargs: The method's arguments, such as `compress` or `min_agents`, and `DDPStrategy`'s.
            `timeout` is the method's if it is a number, and the process group's if a `timedelta`.

    Example::

        Trainer(accelerator="cpu", devices=4, strategy=DecentralizedStrategy(local_steps=4))
    """

    def __init__(
        self,
        method: Method = PPCM,
        start_method: str = "popen",
        *,
        own_rows: bool = False,
        **kwargs: Any,
    ) -> None:
        self._options, ddp_arguments = split_arguments(kwargs)
        super().__init__(start_method=start_method, **ddp_arguments)
        self._method, self._own_rows = method, own_rows
        self._agents = Agents(self._options, has_begun=False)
        #: None until training begins.
        self._decentralised: FrameworkOptimizers | None = None
        #: None unless the latest run is a `fit` under `min_agents`.
        self._elastic: ElasticLoop | None = None
        #: What stands in for Lightning's own parts, until the run's teardown.
        self._stand_ins = contextlib.ExitStack()
        self._is_setting_up_loaders = False
        self._pooled_names: set[str] = set()
        self._loaded_from = ""

    # Starting and ending

    def set_world_ranks(self) -> None:
        has_min_agents = self._options.get("min_agents") is not None
        if Study.current is not None:
            if self.num_processes * self.num_nodes > 1:
                raise InputError("in a study each site is one process, so pass devices=1")
            self.cluster_environment = GivenPlace(rank=0, size=1, local_rank=0)
        elif has_min_agents and (process := ProcessInfo.of_this_process()):
            local_rank = self.local_rank % self.num_processes
            self.cluster_environment = GivenPlace(process.rank, process.size, local_rank)
        super().set_world_ranks()

    def setup_distributed(self) -> None:
        self.set_world_ranks()
        if isinstance(self.cluster_environment, GivenPlace):
            ddp.reset_seed()
        else:
            is_under_torchrun = isinstance(self.cluster_environment, TorchElasticEnvironment)
            if is_under_torchrun and self._get_process_group_backend() == "gloo":
                default_group()  # which, unlike Lightning's, connects only the agents that talk
            super().setup_distributed()
        self._agents, self._elastic = Agents(self._options), None
        if self._agents.size > 1:
            self._replace_collectives(self.lightning_module.trainer)

    def _replace_collectives(self, trainer: Trainer) -> None:
        """These go round the strategy, straight to torch.distributed."""
        fit, enter = trainer.fit_loop, self._stand_ins.enter_context
        # The barrier of "pre_setup" follows, and also waits for as long as it takes.
        enter(replacing(data_connector, "_InfiniteBarrier", contextlib.nullcontext))
        enter(replacing(fit.epoch_loop, "_broadcast_sigterm_tensor", lambda: None))
        enter(replacing(ddp, "_sync_module_states", self._take_first_agents_model))
        enter(pooled_metrics(self._agents, self._may_pool, self._pooled_names))
        # The strategy's own `on_train_end` comes after the callbacks' and the module's.
        enter(replacing(fit, "on_run_end", partial(self._finish, fit.on_run_end)))
        if self._agents.is_elastic:
            for loop in (fit, fit.epoch_loop.val_loop):
                enter(replacing(loop, "setup_data", partial(self._set_up_loaders, loop.setup_data)))

    def configure_ddp(self) -> None:
        """The optimizers do its work."""

    def setup_optimizers(self, trainer: Trainer) -> None:
        super().setup_optimizers(trainer)
        if self._agents.is_elastic:
            require_countable(trainer)
        ours = self._decentralised = FrameworkOptimizers(
            self.lightning_module, self.optimizers, self._method, self._options
        )
        self.optimizers: list[torch.optim.Optimizer] = ours.outer
        for optimizer in self.optimizers:
            if isinstance(optimizer, WrappingOptimizer):
                # Lightning clips only the gradients that it has unscaled itself.
                optimizer.leave_unscaling_to_caller()
        if ours.is_elastic != self._agents.is_elastic:
            raise InputError(
                "configure_optimizers makes its own fedcons optimizer, so give min_agents both to "
                "that and to DecentralizedStrategy, or to neither"
            )
        if ours.is_elastic:
            self._elastic = ElasticLoop(trainer, self._agents, ours, self._pooled_names)
            self._stand_ins.enter_context(self._elastic.installed())

    def on_train_start(self) -> None:
        if self._elastic:
            self._elastic.begin()
        super().on_train_start()

    def _finish(self, run_hooks: Callable[[], None]) -> None:
        if self._decentralised:
            self._decentralised.finish()
        if self._elastic:
            self._elastic.end(self._personal.the_trained_rest())
        run_hooks()

    def teardown(self) -> None:
        self._stand_ins.close()
        super().teardown()

    # Steps

    def optimizer_step(
        self,
        optimizer: torch.optim.Optimizer,
        closure: Callable[[], Any],
        *args: Any,
        **kwargs: Any,
    ) -> Any:
        if self._decentralised:
            self._decentralised.note_step()
        step = partial(self._step, optimizer, closure, *args, **kwargs)
        return self._elastic.step(step) if self._elastic else step()

    def _step(
        self,
        optimizer: torch.optim.Optimizer,
        closure: Callable[[], Any],
        *args: Any,
        **kwargs: Any,
    ) -> Any:
        """A `GradScaler` skips the step at one agent alone, and that agent must still exchange."""
        if not isinstance(optimizer, WrappingOptimizer):
            return super().optimizer_step(optimizer, closure, *args, **kwargs)
        if self.lightning_module.automatic_optimization:
            closure = partial(_with_mean_gradient, closure, optimizer)
        if getattr(self.precision_plugin, "scaler", None) is None:
            return super().optimizer_step(optimizer, closure, *args, **kwargs)
        steps_taken: list[None] = []
        with optimizer.register_step_post_hook(lambda *_: steps_taken.append(None)):
            output = super().optimizer_step(optimizer, closure, *args, **kwargs)
        if not steps_taken:
            optimizer.step_after_overflow()
        return output

    def on_validation_start(self) -> None:
        trainer, ours = self.lightning_module.trainer, self._decentralised
        is_in_fit = trainer.state.fn == "fit" and not trainer.sanity_checking
        if self._elastic:
            self._elastic.meet()
        elif ours and is_in_fit and (ours.are_apart or not ours.sum_gradients):
            ours.average()  # also after a hook has called a schedule-free optimizer's `eval`
        super().on_validation_start()

    def on_validation_end(self) -> None:
        if self._elastic:
            self._elastic.vote_on_stopping()
        super().on_validation_end()

    # Loaders

    @property
    def _divides_rows(self) -> bool:
        """Under `min_agents`, a lost agent's share would be missing from a score."""
        module, has_min_agents = self.lightning_module, self._options.get("min_agents") is not None
        is_scoring = module is not None and not module.trainer.training
        return self.world_size > 1 and not (self._own_rows or (has_min_agents and is_scoring))

    @property
    def distributed_sampler_kwargs(self) -> dict[str, Any]:
        if not self._divides_rows:
            return {"num_replicas": 1, "rank": 0}
        return {"num_replicas": self.world_size, "rank": self.global_rank}

    def process_dataloader(self, dataloader: object) -> object:
        is_training = self.lightning_module.trainer.training
        if self._is_setting_up_loaders and not is_training and length_of(dataloader) == 0:
            raise InputError("this agent's validation loader has no batches")
        if self._divides_rows:
            self._stop_dividing_own_rows(getattr(dataloader, "sampler", None))
        return evened(dataloader, self._agents) if is_training else dataloader

    def _stop_dividing_own_rows(self, sampler: Any) -> None:
        divides = isinstance(sampler, DistributedSampler)
        rows = sampler.dataset if divides and sampler.num_replicas == self.world_size else None
        if rows_differ(rows, self._agents) and rows is not None:
            sampler.num_replicas, sampler.rank = 1, 0
            sampler.num_samples = sampler.total_size = len(rows)

    def _set_up_loaders(self, set_up: Callable[[], None]) -> None:
        """Lightning sums each loader's length, at a step that differs at an agent that returns."""
        with replacing(self, "_is_setting_up_loaders", True):
            set_up()

    # Collectives

    def _may_pool(self) -> bool:
        """Under `min_agents`, only an agent that has stepped is sure to be where the others are."""
        agents = self._agents
        if agents.size == 1 or self._is_setting_up_loaders:
            return False
        task = self.lightning_module.trainer.state.fn
        if agents.is_elastic and task == "fit":
            return self._elastic is not None and self._elastic.has_stepped
        return not (agents.is_in_study and task == "predict")  # which a site may do alone

    def _is_subgroup(self, group: Any) -> bool:
        return group is not None and group.size() < self.world_size

    def reduce(self, tensor: Any, group: Any = None, reduce_op: Any = "mean") -> Any:
        if not isinstance(tensor, torch.Tensor) or self._is_subgroup(group):
            return super().reduce(tensor, group, reduce_op)
        if not self._may_pool():
            return tensor
        name = str(getattr(reduce_op, "name", reduce_op or "sum")).lower()
        if name in ("mean", "avg"):
            return self._agents.mean(tensor)
        if name == "sum":
            return self._agents.sum(tensor)
        if name not in ("min", "max"):
            raise InputError(f"the agents can reduce by mean, sum, min or max, and not by {name}")
        values = torch.stack(self._agents.gather(tensor, f"Log a mean or a sum, and not a {name}"))
        return values.amin(0) if name == "min" else values.amax(0)

    def all_gather(self, tensor: torch.Tensor, group: Any = None, sync_grads: bool = False) -> Any:
        if sync_grads and (self._agents.is_in_study or self._agents.is_elastic):
            raise InputError("all_gather cannot pass gradients in a study or under min_agents")
        if sync_grads or self._is_subgroup(group) or self._agents.size == 1:
            return super().all_gather(tensor, group, sync_grads)
        if not self._may_pool():
            return tensor.detach()[None]
        return torch.stack(self._agents.gather(tensor, "Use fedcons.all_reduce, not all_gather"))

    def reduce_boolean_decision(self, decision: bool, all: bool = True) -> bool:
        """Under `min_agents`, callbacks ask at steps that depend on what each agent has seen."""
        if self._agents.is_elastic:
            return decision
        return self._agents.all(decision) if all else self._agents.any(decision)

    def barrier(self, *args: Any, **kwargs: Any) -> None:
        if min(self.world_size, self._agents.size) > 1 and not self._agents.is_elastic:
            self._agents.barrier()

    def broadcast(self, obj: Any, src: int = 0) -> Any:
        """Sites share a decision, such as that time is up, but no path or other value."""
        agents = self._agents
        if agents.size == 1 or agents.is_elastic:
            return obj
        if agents.is_in_study:
            return agents.any(obj and agents.rank == src) if isinstance(obj, bool) else obj
        is_plain = isinstance(obj, str | int | float | None)
        found = agents.announce([obj] if is_plain and agents.rank == src else None)[src]
        return found[0] if found else super().broadcast(obj, src)

    # Checkpoints

    @property
    def _personal(self) -> PersonalPart:
        return PersonalPart(self.lightning_module, self._options, self._agents)

    def _take_first_agents_model(self, model: torch.nn.Module) -> None:
        """DDP does so before a run that does not train."""
        agents = self._agents
        if not (agents.is_in_study or agents.is_elastic):
            agents.share(self._personal.the_rest(), claim=agents.size - agents.rank)

    def lightning_module_state_dict(self) -> dict[str, Any]:
        """Every process comes here for each checkpoint, before the optimizers' states are read."""
        ours = self._decentralised
        if ours and ours.are_apart and not ours.is_elastic:
            ours.average_for_checkpoint()
        return super().lightning_module_state_dict()

    @property
    def _is_saver(self) -> bool:
        if self._decentralised and self._agents.is_elastic and not self._agents.is_in_study:
            return self._agents.rank == self._decentralised.lowest_agent
        return self.is_global_zero

    def save_checkpoint(
        self, checkpoint: dict[str, Any], filepath: Any, storage_options: Any = None
    ) -> None:
        self._personal.save(
            f"{filepath}.", self.optimizers if "optimizer_states" in checkpoint else []
        )
        if self._is_saver:
            self.checkpoint_io.save_checkpoint(checkpoint, filepath, storage_options)

    def remove_checkpoint(self, filepath: Any) -> None:
        self._personal.file(f"{filepath}.").unlink(missing_ok=True)
        if self._is_saver:
            self.checkpoint_io.remove_checkpoint(filepath)

    def load_checkpoint(self, checkpoint_path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        self._loaded_from = f"{os.path.realpath(checkpoint_path)}."
        return super().load_checkpoint(checkpoint_path, *args, **kwargs)

    def load_model_state_dict(self, checkpoint: Mapping[str, Any], strict: bool = True) -> None:
        with self._personal.through_load(self._loaded_from):
            super().load_model_state_dict(checkpoint, strict)

    def load_optimizer_state_dict(self, checkpoint: Mapping[str, Any]) -> None:
        own = self._personal.optimizer_states(self._loaded_from)
        super().load_optimizer_state_dict({"optimizer_states": own} if own else checkpoint)


def _with_mean_gradient(closure: Callable[[], Any], optimizer: WrappingOptimizer) -> Any:
    """Lightning clips just after the closure, and as under DDP, must find the mean there."""
    loss = closure()
    optimizer.synchronize()
    return loss
