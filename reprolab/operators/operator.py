"""A neural operator: fixed affine maps around a trainable core."""

from dataclasses import dataclass
from importlib import import_module

import numpy as np
import torch
from torch import Tensor, nn

from reprolab.arrays import Array
from reprolab.spec.model import Spec


@dataclass(frozen=True)
class Shape:
    """What a core is built for: it maps (batch, inputs) to (batch, outputs)."""

    inputs: int
    outputs: int
    points: Array  # (nodes, dim)
    components: int


def build_core(spec: Spec, shape: Shape) -> nn.Module:
    """Each kind of network is the `build` function of the module in `kinds` with its name."""
    core: nn.Module = import_module(f"{__package__}.kinds.{spec.network.kind}").build(spec, shape)
    return core


@dataclass(frozen=True)
class Frame:
    """Centring, projection on the rows of `basis` if there is one, and one scalar scale."""

    mean: Array
    basis: Array | None
    scale: float

    @property
    def size(self) -> int:
        return len(self.mean if self.basis is None else self.basis)

    def arrays(self, prefix: str) -> dict[str, Array]:
        basis = {} if self.basis is None else {f"{prefix}.basis": self.basis.astype(np.float32)}
        return {f"{prefix}.mean": self.mean, f"{prefix}.scale": np.array(self.scale), **basis}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array], prefix: str) -> "Frame":
        return cls(
            arrays[f"{prefix}.mean"],
            arrays.get(f"{prefix}.basis"),
            float(arrays[f"{prefix}.scale"]),
        )


class Operator:
    """Maps rows of the input field to rows of u, on the CPU, from stored arrays."""

    def __init__(self, spec: Spec, points: Array, arrays: dict[str, Array]) -> None:
        self.input, self.output = (Frame.from_arrays(arrays, name) for name in ("input", "output"))
        with torch.random.fork_rng(devices=[]):  # loading must not disturb a caller's seed
            self.core = build_core(
                spec, Shape(self.input.size, self.output.size, points, spec.problem.components)
            )
        weights = {
            name.removeprefix("core."): array
            for name, array in arrays.items()
            if name.startswith("core.")
        }
        self.core.load_state_dict(
            {name: torch.from_numpy(array) for name, array in weights.items()}
        )
        self.core.float().eval()
        self._batch = 16 if self.input.basis is None else 128

    def __call__(self, fields: Array) -> Array:
        states = np.empty((len(fields), len(self.output.mean)))
        for start in range(0, len(fields), self._batch):
            rows = slice(start, start + self._batch)
            np.add(self._deviation(fields[rows]), self.output.mean, out=states[rows])
        return states

    def project(self, states: Array) -> Array:
        """The nearest states that the output basis can express."""
        if self.output.basis is None:
            return states
        return np.asarray(
            (states - self.output.mean) @ self.output.basis.T @ self.output.basis + self.output.mean
        )

    @torch.inference_mode()
    def _deviation(self, fields: Array) -> Array:
        centred = np.subtract(
            fields, self.input.mean, out=np.empty(fields.shape, np.float32), casting="same_kind"
        )
        x = torch.from_numpy(centred)
        if self.input.basis is not None:
            x = x @ torch.from_numpy(self.input.basis).T
        y: Tensor = self.core(x / self.input.scale) * self.output.scale
        if self.output.basis is not None:
            y = y @ torch.from_numpy(self.output.basis)
        return y.numpy()
