"""A module's parameters and buffers as NumPy arrays, which is all that a stored file holds."""

import torch
from torch import Tensor, nn

from reprolab.base.arrays import Array

# A sparse tensor is stored in coordinate format. No name in a module has two dots in a row.
_INDICES, _VALUES = "..indices", "..values"


def weights_of(core: nn.Module) -> dict[str, Array]:
    """Return a copy of every tensor in the module's state."""
    arrays = {}
    for name, value in core.state_dict().items():
        if not isinstance(value, Tensor):
            continue
        if value.layout == torch.strided:
            arrays[name] = _as_array(value)
        else:
            entries = value.cpu().to_sparse_coo().coalesce()
            arrays[name + _INDICES] = _as_array(entries.indices())
            arrays[name + _VALUES] = _as_array(entries.values())
    return arrays


def load_weights(core: nn.Module, arrays: dict[str, Array]) -> None:
    """Put the result of `weights_of` into a newly built module."""
    state = {name: torch.from_numpy(array) for name, array in arrays.items()}
    for name, own in core.state_dict(keep_vars=True).items():
        if not isinstance(own, Tensor):  # extra state is not stored, and stays as it was built
            state[name] = own
        elif name + _INDICES in state:
            indices, values = state.pop(name + _INDICES), state.pop(name + _VALUES)
            stored = torch.sparse_coo_tensor(indices, values, own.shape, check_invariants=True)
            state[name] = _in_layout_of(own, stored.coalesce())
    # Assigning lets a sparse buffer have another pattern than the one that was just built.
    for name, own in core.named_buffers(remove_duplicate=False):
        if own.layout != torch.strided and name in state:
            owner, _, attribute = name.rpartition(".")
            setattr(core.get_submodule(owner), attribute, state[name].clone())
    core.load_state_dict(state)


def _as_array(tensor: Tensor) -> Array:
    tensor = tensor.float() if tensor.dtype == torch.bfloat16 else tensor  # NumPy has no such type
    return tensor.numpy(force=True).copy()


def _in_layout_of(own: Tensor, stored: Tensor) -> Tensor:
    is_blocked = own.layout in (torch.sparse_bsr, torch.sparse_bsc)
    blocks = tuple(own.values().shape[1:3]) if is_blocked else None
    return stored.to(own.dtype).to_sparse(layout=own.layout, blocksize=blocks)
