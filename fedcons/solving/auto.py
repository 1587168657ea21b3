"""What `optimizer.name=auto` chooses for a shared model."""

from fedcons.models.losses import Loss
from fedcons.network.graph import Graph
from fedcons.optim.numerics.problem import DENSE_LIMIT
from fedcons.recipe.optimizers import Method

# What `auto` assumes of a cluster. Only the ratios matter.
_FLOPS_PER_SECOND = 2e10
_VALUES_READ_PER_SECOND = 5e8
_VALUES_SENT_PER_SECOND = 1e7
_LATENCY_SECONDS = 1e-3

# What it assumes that each method needs to converge.
_NEWTON_STEPS = 10
_LBFGS_STEPS = 30
_LBFGS_HESSIANS = 4


def _lbfgs_is_faster(parameters: int, rows: int, hops: int) -> bool:
    """Compare the estimated seconds of the two methods, in computing and in tree sums."""
    gradient_hop = _LATENCY_SECONDS + parameters / _VALUES_SENT_PER_SECOND
    gradient = rows * parameters / _VALUES_READ_PER_SECOND + hops * gradient_hop

    entries = parameters**2 / 2  # a Hessian is symmetric
    hessian = 2 * rows * entries / _FLOPS_PER_SECOND + hops * entries / _VALUES_SENT_PER_SECOND

    newton = _NEWTON_STEPS * (gradient + hessian)
    lbfgs = _LBFGS_STEPS * gradient + _LBFGS_HESSIANS * hessian
    return newton > lbfgs


def choose(loss: Loss, constrained: bool, parameters: int, rows: int, graph: Graph) -> Method:
    """Choose Newton's method, unless Hessians are too large or would cost more than they save.

    `rows` is the mean number of rows at a site. An L1 penalty or bounds make a model `constrained`.
    """
    if parameters > DENSE_LIMIT:
        reason = f"{parameters:,} parameters are too many for a Hessian"
        return Method("lbfgs" if loss.smooth else "dpmm", reason=reason)

    hops = graph.tree_hops
    sizes = f"{parameters:,} parameters, {rows:,} rows a site and {hops} hops a sum"
    suits_lbfgs = loss.smooth and not loss.quadratic and not constrained
    if suits_lbfgs and _lbfgs_is_faster(parameters, rows, hops):
        return Method("lbfgs", reason=f"with {sizes}, a Hessian at every step would not pay")
    return Method("newton", reason=f"Hessians are worth their cost with {sizes}")
