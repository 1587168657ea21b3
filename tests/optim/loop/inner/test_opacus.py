"""Under Opacus, nothing that leaves an agent comes from the raw gradient."""

import pytest
import torch

from fedcons import InputError, optim, spawn
from fedcons.network.gloo.link import GlooLink
from tests.optim.loop.loops import every_mixing, mlp, rank

pytest.importorskip("opacus")


def private(inner):
    from opacus.optimizers import DPOptimizer

    return DPOptimizer(inner, noise_multiplier=1.0, max_grad_norm=1.0, expected_batch_size=16)


def test_the_order_that_would_leak_is_refused_and_the_other_is_named():
    class Outer(torch.optim.SGD):
        def __init__(self, inner):
            super().__init__(inner.param_groups)
            self.inner = inner

    for wrap in (private, lambda inner: Outer(private(inner))):
        with pytest.raises(InputError, match=r"DPOptimizer\(PPCM\(optimizer\)\)"):
            optim.PPCM(wrap(torch.optim.SGD(mlp().parameters())))


@pytest.mark.slow_after_first
@every_mixing
def test_two_data_sets_with_the_same_noisy_gradients_send_the_same_bytes(mixing):
    def sent_while_training(data_seed, hides_data):
        from opacus import GradSampleModule

        model, sent, post = GradSampleModule(mlp()), [], GlooLink.post
        optimizer = private(
            optim.PPCM(torch.optim.Adam(model.parameters()), model=model, mixing=mixing)
        )
        noise = torch.Generator().manual_seed(rank())

        def leave_only_noise(_):
            for p in model.parameters():
                p.grad = torch.randn(p.shape, generator=noise) + (0 if hides_data else p.grad)

        def record(link, what, outgoing, incoming):
            if outgoing is not None:
                sent.append(outgoing.row[:-1].tobytes())
            return post(link, what, outgoing, incoming)

        optimizer.attach_step_hook(leave_only_noise)
        optimizer.generator = torch.Generator().manual_seed(7)
        GlooLink.post = record
        torch.manual_seed(data_seed)
        for x in torch.randn(6, 16, 4):
            optimizer.zero_grad()
            model(x).square().mean().backward()
            optimizer.step()
        optimizer.original_optimizer.finish()
        GlooLink.post = post
        return sent

    def agent():
        return [
            sent_while_training(1, hides) == sent_while_training(2, hides)
            for hides in (True, False)
        ]

    assert spawn(agent, 2) == [[True, False]] * 2
