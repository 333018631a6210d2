"""SOAP (Vyas and others, 2024): Adam, run in the eigenbasis of each matrix's gradients.

On a network this small its step costs little, and it needs far fewer of them than Adam.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

MOMENTUM, MEMORY, REBASE_EVERY = 0.95, 0.99, 20
DECAY = 0.01


class Soap(torch.optim.Optimizer):
    """Each parameter is a matrix, or a stack of them."""

    def __init__(self, parameters: Iterable[Tensor], lr: float) -> None:
        super().__init__(parameters, {"lr": lr})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            for parameter in group["params"]:
                direction = _direction(self.state[parameter], parameter.grad)
                parameter.mul_(1 - DECAY * group["lr"]).sub_(direction, alpha=group["lr"])


def _direction(state: dict[str, Tensor], gradient: Tensor) -> Tensor:
    rows, columns = gradient @ gradient.mT, gradient.mT @ gradient
    if not state:
        state.update(step=torch.zeros(()), rows=rows, columns=columns)
        state.update(mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
    state["rows"].lerp_(rows, 1 - MEMORY)
    state["columns"].lerp_(columns, 1 - MEMORY)
    step = int(state["step"].add_(1))
    if step < REBASE_EVERY or step % REBASE_EVERY == 0:
        # Eigenvectors come sorted, so each entry of `square` keeps its meaning.
        state.update(left=_basis(state["rows"]), right=_basis(state["columns"]))
    left, right = state["left"], state["right"]
    mean = state["mean"].lerp_(gradient, 1 - MOMENTUM)
    square = state["square"].lerp_((left.mT @ gradient @ right).square_(), 1 - MEMORY)
    spread = (square / (1 - MEMORY**step)).sqrt_().add_(1e-9).mul_(1 - MOMENTUM**step)
    return left @ (left.mT @ mean @ right / spread).clamp_(-1, 1) @ right.mT


def _basis(moments: Tensor) -> Tensor:
    return torch.linalg.eigh(moments.double())[1].float().contiguous()
