"""What `optimizer.name=auto` chooses for a shared model."""

from fedcons.models.losses import Loss
from fedcons.network.graph import Graph
from fedcons.optim.numerics.problem import DENSE_LIMIT
from fedcons.recipe.optimizers import Method

# What `auto` assumes of a cluster. Only the ratios matter.
_FLOPS, _VALUES_READ, _VALUES_SENT, _LATENCY = 2e10, 5e8, 1e7, 1e-3
_NEWTON_STEPS, _LBFGS_STEPS, _LBFGS_HESSIANS = 10, 30, 4


def choose(loss: Loss, constrained: bool, parameters: int, rows: int, graph: Graph) -> Method:
    """`rows` is the mean shard's. L1 or bounds make a model `constrained`."""
    if parameters > DENSE_LIMIT:
        reason = f"{parameters:,} parameters are too many for a Hessian"
        return Method("lbfgs" if loss.smooth else "dpmm", reason=reason)
    entries, hops = parameters**2 / 2, graph.tree_hops
    gradient = rows * parameters / _VALUES_READ + hops * (_LATENCY + parameters / _VALUES_SENT)
    hessian = 2 * rows * entries / _FLOPS + hops * entries / _VALUES_SENT
    sizes = f"{parameters:,} parameters, {rows:,} rows a site and {hops} hops a sum"
    dearer = (
        _NEWTON_STEPS * (gradient + hessian) > _LBFGS_STEPS * gradient + _LBFGS_HESSIANS * hessian
    )
    if dearer and loss.smooth and not (loss.quadratic or constrained):
        return Method("lbfgs", reason=f"with {sizes}, a Hessian at every step would not pay")
    return Method("newton", reason=f"Hessians are worth their cost with {sizes}")
