"""What every pretrained encoder offers, and how one is loaded."""

import hashlib
import os
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from torch_slide._core.messages import gist, import_extra

BATCH_SIZE = 32
# Another device or precision keeps the cosine of two embeddings above this; other weights do not.
SAME = 0.999


class Encoder(ABC):
    """A pretrained model. Code that comes with a model is never run."""

    reads: ClassVar[str]  # "texts" or "images"
    default: ClassVar[str]  # the model to use or suggest
    extra: ClassVar[str]  # the extra of this package that installs the `libraries`
    libraries: ClassVar[tuple[str, ...]]
    # Files without which a model would load, but wrongly. Once the hub's cache knows of them all,
    # as present or absent, the hub is not asked again.
    files: ClassVar[tuple[str, ...]]

    network: Any  # a torch module
    settings: str  # all but the weights that the embeddings depend on
    # `load_encoder` sets these two.
    probe: NDArray[np.float32]  # the embedding of `example()`
    fingerprint: bytes  # of the weights and settings, whatever the model's name or place

    @abstractmethod
    def __init__(self, name: str, **hub: Any) -> None:
        """Load the model onto the CPU. `hub` has the arguments for each `from_pretrained`."""

    @abstractmethod
    def example(self) -> Any:
        """A fixed item. Model files know their encoder by its embedding, so it must not change."""

    @abstractmethod
    def key(self, item: Any) -> bytes:
        """A digest of the item's content. May raise `UnreadableImage`."""

    @abstractmethod
    def forward(self, inputs: list[Any]) -> Any:
        """The tensor `(len(inputs), width)` for decoded items."""

    @property
    def device(self) -> Any:
        return next(self.network.parameters()).device

    def decode(self, item: Any) -> Any:
        """What `forward` takes for this item, or the `UnreadableImage` that says why not."""
        return item

    @abstractmethod
    def length(self, item: Any) -> int:
        """About how many tokens the network makes of the item."""

    def vectors(self, inputs: list[Any]) -> NDArray[np.float32]:
        """Rows of unit length. A GPU works in half precision, unless that overflows."""
        import torch

        device = self.device.type
        for half in (False,) if device == "cpu" else (True, False):
            with torch.inference_mode(), torch.autocast(device, torch.float16, enabled=half):
                rows = torch.nn.functional.normalize(self.forward(inputs).float()).cpu().numpy()
            if np.isfinite(rows).all():
                break
        return rows

    def embed_example(self) -> NDArray[np.float32]:
        return self.vectors([self.decode(self.example())])[0]


def load_encoder(kind: type[Encoder], name: str | os.PathLike[str], device: Any) -> Encoder:
    """The model of this name or folder, ready on `device`. The last two stay in memory."""
    name = os.fspath(name)
    # A folder may be saved to again while this process runs.
    files = [*Path(name).glob("*"), *Path(name).glob("*/*")] if os.path.isdir(name) else []
    stamps = {(file.resolve(), file.stat().st_mtime_ns) for file in files if file.is_file()}
    return _load(kind, name, str(device or "cpu"), frozenset(stamps))


@lru_cache(maxsize=2)  # a table may have a column of texts and one of images
def _load(kind: Any, name: str, device: str, stamps: frozenset[tuple[Path, int]]) -> Encoder:
    import torch

    for library in kind.libraries:
        import_extra(library, kind.extra, f"a pretrained encoder of {kind.reads}")
    try:
        with _quiet(), torch.random.fork_rng(devices=[]):
            # Layers that a checkpoint lacks are drawn at random: alike each time, for the cache.
            state = torch.default_generator.manual_seed(0).get_state()
            encoder = _build(kind, name)
            drew = not torch.equal(state, torch.default_generator.get_state())
            if drew and not _build(kind, name).probe @ encoder.probe > SAME:
                raise ValueError("its output is partly random, or it lacks weights that it uses")
    except Exception as error:  # a model of another kind can fail in any way
        raise OSError(
            f"cannot load the encoder {name} for {kind.reads} ({gist(error)}); name a folder or a "
            f"model on the Hugging Face hub, such as {kind.default}"
        ) from error
    digest = hashlib.sha256(f"{kind.__name__} {encoder.settings}".encode())
    for tensor in encoder.network.state_dict().values():
        digest.update(tensor.cpu().contiguous().numpy())
    encoder.fingerprint = digest.digest()
    encoder.network.to(device)
    return encoder


def _build(kind: type[Encoder], name: str) -> Encoder:
    """From the hub's cache if it is there: with no network, asking the hub takes minutes."""
    from huggingface_hub import try_to_load_from_cache

    encoder = None
    with suppress(OSError, ValueError):  # a folder's name, or a download that was interrupted
        if all(try_to_load_from_cache(name, file) for file in kind.files):
            encoder = kind(name, trust_remote_code=False, local_files_only=True)
    encoder = encoder or kind(name, trust_remote_code=False)
    encoder.network.float().eval()
    encoder.probe = encoder.embed_example()
    return encoder


@contextmanager
def _quiet() -> Iterator[None]:
    """Without transformers' bars, and its list of a classifier's weights that go unused."""
    from transformers import logging

    had_bars, verbosity = logging.is_progress_bar_enabled(), logging.get_verbosity()
    logging.disable_progress_bar()
    logging.set_verbosity_error()
    try:
        yield
    finally:
        logging.set_verbosity(verbosity)
        if had_bars:
            logging.enable_progress_bar()


def describe_config(config: Any) -> str:
    """A transformers model's settings, without those that say only where it came from."""
    provenance = ("_name_or_path", "transformers_version", "architectures", "dtype", "torch_dtype")
    return str(sorted(item for item in config.to_diff_dict().items() if item[0] not in provenance))
