"""The paper's network: a bias-free matching layer, then z + W2 softplus(W1 z + b1) + b2."""

from torch import Tensor, nn

from reprolab.operators.kinds import Shape
from reprolab.spec.model import Spec
from reprolab.spec.network import PcaResNet


class ResNet(nn.Module):
    def __init__(self, inputs: int, outputs: int, blocks: int, rank: int) -> None:
        super().__init__()
        self.matching = nn.Linear(inputs, outputs, bias=False)
        self.blocks = nn.ModuleList(
            nn.Sequential(nn.Linear(outputs, rank), nn.Softplus(), nn.Linear(rank, outputs))
            for _ in range(blocks)
        )

    def forward(self, x: Tensor) -> Tensor:
        z: Tensor = self.matching(x)
        for block in self.blocks:
            z = z + block(z)
        return z


def build(spec: Spec, shape: Shape) -> nn.Module:
    assert isinstance(spec.network, PcaResNet)
    return ResNet(shape.inputs, shape.outputs, spec.network.blocks, spec.network.block_rank)
