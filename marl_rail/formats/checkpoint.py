"""A checkpoint: tensors in a safetensors file, described by JSON in its header. Nothing is pickled."""

import json
import zlib
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from marl_rail.errors import InputError, require
from marl_rail.formats.files.safekeeping import write_atomically

FORMAT = 1
FILE_NAME = "checkpoint.safetensors"
KEPT_FOLDER = "checkpoints"
DEFAULT_ACTION_SPACE = "moves"
_KEY = "marl_rail"
_CHECKSUM = "crc32"  # the first checkpoints have none
_TENSOR_GROUPS = ("weights", "training")

Tensors = dict[str, npt.NDArray[Any]]


@dataclass(frozen=True)
class Checkpoint:
    """A checkpoint holds a trained policy, and what is needed to go on with its training."""

    algo: dict[str, Any]  # the learner's name and options
    obs: dict[str, Any]  # the observation's name and options
    shape: Any  # of an observation: a list, or for a Dict a dict of lists
    actions: int
    weights: Tensors = field(repr=False)  # the policy
    training: Tensors = field(default_factory=dict, repr=False)  # what only `resume` needs
    steps: int = 0
    seconds: float = 0.0  # spent learning
    plugins: dict[str, str] = field(default_factory=dict)  # what the policy needs, as `obs=mine`, with its module
    integers: list[str] = field(default_factory=list)  # the observation's parts that hold them; "" for a whole Box
    action_space: str = DEFAULT_ACTION_SPACE  # the key `actions`
    decisions: int = 0  # made in training, if the learner counts them


def write_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    plain = {part.name: getattr(checkpoint, part.name) for part in fields(checkpoint)}
    for optional in ("plugins", "integers", "decisions"):
        if not plain[optional]:
            del plain[optional]
    if plain["action_space"] == DEFAULT_ACTION_SPACE:
        del plain["action_space"]
    tensors = {
        f"{group}/{name}": np.asarray(tensor, order="C")
        for group in _TENSOR_GROUPS
        for name, tensor in plain.pop(group).items()
    }
    header = json.dumps({"format": FORMAT, **plain})
    write_atomically(path, save(tensors, {_KEY: header, _CHECKSUM: _checksum(header, tensors)}))


def kept_checkpoint_path(folder: Path, steps: int) -> Path:
    """Return where a run keeps its policy after so many updates. The names sort in the order of time."""
    return folder / KEPT_FOLDER / f"{steps:09}.safetensors"


def kept_checkpoints(folder: Path) -> list[Path]:
    """Return the checkpoints that a run has kept of earlier moments, the first one first."""
    return sorted((folder / KEPT_FOLDER).glob("*.safetensors"))


def _checksum(header: str, tensors: Tensors) -> str:
    total = zlib.crc32(header.encode())
    for name, tensor in sorted(tensors.items()):
        total = zlib.crc32(tensor.tobytes(), zlib.crc32(f"{name}{tensor.dtype}{tensor.shape}".encode(), total))
    return f"{total:08x}"


def read_checkpoint(path: Path) -> Checkpoint:
    """Read and check a checkpoint. `path` is the file, or the folder that holds it."""
    path = path / FILE_NAME if path.is_dir() else path
    require(path.is_file(), f"{path}: there is no checkpoint")
    try:
        with safe_open(path, framework="numpy") as file:  # type: ignore[no-untyped-call,unused-ignore]
            about = file.metadata()
            plain = json.loads(about[_KEY])
            version = plain.pop("format")
            require(version == FORMAT, f"{path}: format {version} is unknown; this version reads format {FORMAT}")
            tensors = {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118 (not a dict)
        sound = len(about) == 1 or about.get(_CHECKSUM) == _checksum(about[_KEY], tensors)
        require(sound, f"{path}: the checkpoint is damaged: its content does not match its checksum")
        groups: dict[str, Tensors] = {group: {} for group in _TENSOR_GROUPS}
        for key, tensor in tensors.items():
            group, name = key.split("/", 1)
            require(
                group != "weights" or not np.isnan(tensor).any(), f"{path}: the checkpoint is damaged: {name} holds NaN"
            )
            groups[group][name] = tensor
        checkpoint = Checkpoint(**plain, **groups)  # type: ignore[arg-type]
        require(checkpoint.algo["name"] and checkpoint.obs["name"], f"{path}: the checkpoint names no learner")
    except InputError:
        raise
    except (SafetensorError, OSError, KeyError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise InputError(f"{path}: not a marl_rail checkpoint, or a damaged one ({error})") from None
    return checkpoint
