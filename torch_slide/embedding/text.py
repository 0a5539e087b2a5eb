"""Texts through sentence-transformers, which applies a model's published pooling and prompt."""

import hashlib
import json
from typing import Any, ClassVar

from torch_slide.embedding.encoder import BATCH_SIZE, Encoder, describe_config

TEXT_ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
# For a model that states no limit. Attention needs memory in the square of the length.
_FALLBACK_TOKEN_LIMIT = 512
# A tokenizer without a limit reports a huge number in its place.
_NO_LIMIT = 10**9
_FORMAT_2_TOKEN_LIMIT = 512


class TextEncoder(Encoder):
    """What `SentenceTransformer(name).encode` gives; for a long text, the mean of its pieces."""

    reads, default, extra = "texts", TEXT_ENCODER, "text"
    libraries: ClassVar[tuple[str, ...]] = ("sentence_transformers",)

    files = "modules.json", "tokenizer_config.json"

    tokenizer: Any
    token_limit: int | None = None
    prompt = ""

    def __init__(self, name: str, **hub: Any) -> None:
        from sentence_transformers import SentenceTransformer
        from transformers import PreTrainedModel, PreTrainedTokenizerBase

        model: Any = SentenceTransformer(name, device="cpu", **hub)
        self.network = model
        self.prompt = model.prompts.get(model.default_prompt_name or "") or ""
        self.tokenizer = getattr(model, "tokenizer", None)
        if isinstance(self.tokenizer, PreTrainedTokenizerBase):
            if self.tokenizer.pad_token is None:
                self.tokenizer.pad_token = self.tokenizer.eos_token
            if (model.max_seq_length or _NO_LIMIT) >= _NO_LIMIT:
                model.max_seq_length = _FALLBACK_TOKEN_LIMIT
            self.token_limit = model.max_seq_length
        configs = [part.config for part in model.modules() if isinstance(part, PreTrainedModel)]
        stages = [stage.get_config_dict() for stage in model if hasattr(stage, "get_config_dict")]
        self.settings = (
            str([stages, list(map(describe_config, configs)), self.prompt, model.truncate_dim])
            + self._describe_tokenizer()
        )

    def _describe_tokenizer(self) -> str:
        if hasattr(self.tokenizer, "backend_tokenizer"):
            return f"{self.token_limit} {self.tokenizer.backend_tokenizer.to_str()}"
        vocabulary = self.tokenizer.get_vocab() if hasattr(self.tokenizer, "get_vocab") else ()
        return f"{self.token_limit} {sorted(vocabulary)}"

    def example(self) -> str:
        return "Is this the encoder that the model was fitted with?"

    def key(self, item: str) -> bytes:
        return hashlib.sha256(_utf8(item)).digest()

    def length(self, item: str) -> int:
        if self.token_limit is None:  # not a transformer, so nothing is padded
            return 0
        return len(self.tokenizer(self.prompt + _utf8(item).decode(), verbose=False)["input_ids"])

    def forward(self, inputs: list[str]) -> Any:
        import torch

        pieces = [self.pieces(_utf8(text).decode()) for text in inputs]
        texts = [piece for each in pieces for piece in each]
        if self.token_limit is not None and not self.tokenizer(self.prompt)["input_ids"]:
            texts = [text or self.tokenizer.pad_token for text in texts]  # GPT-2 needs a token
        vectors = self.network.encode(
            texts,
            batch_size=max(len(inputs), BATCH_SIZE),
            convert_to_tensor=True,
            normalize_embeddings=True,
            show_progress_bar=False,
        )
        if len(texts) == len(inputs):
            return vectors
        return torch.stack([each.mean(0) for each in vectors.split(list(map(len, pieces)))])

    def pieces(self, text: str) -> list[str]:
        """The text, halved at a space until each piece is within the token limit."""
        limit = self.token_limit
        # A byte makes one token at most. The other half leaves room for the special tokens.
        if limit is None or len(text) < 2 or 2 * len((self.prompt + text).encode()) <= limit:
            return [text]
        if self.length(text) <= limit:
            return [text]
        middle = len(text) // 2
        middle = text.rfind(" ", middle // 2, middle) + 1 or middle
        return self.pieces(text[:middle]) + self.pieces(text[middle:])


class Format3TextEncoder(TextEncoder):
    """For model files of format 3, which were fitted on the beginnings of long texts."""

    def pieces(self, text: str) -> list[str]:
        return [text]


class Format2TextEncoder(Format3TextEncoder):
    """For model files of format 2: the mean, first or last token, with no dense layer or prompt."""

    libraries = ("transformers",)
    files = "1_Pooling/config.json", "tokenizer_config.json"

    def __init__(self, name: str, **hub: Any) -> None:
        from transformers import AutoModel, AutoTokenizer

        network = AutoModel.from_pretrained(name, **hub)
        self.network = network.get_encoder() if network.config.is_encoder_decoder else network
        self.tokenizer = AutoTokenizer.from_pretrained(name, **hub)
        if self.tokenizer.pad_token is None:
            self.tokenizer.pad_token = self.tokenizer.eos_token
        self.token_limit = min(self.tokenizer.model_max_length, _FORMAT_2_TOKEN_LIMIT)
        self.pooling = _stated_pooling(name, hub)
        self.settings = self.pooling + describe_config(network.config) + self._describe_tokenizer()

    def forward(self, inputs: list[str]) -> Any:
        texts = [_utf8(text).decode() for text in inputs]
        tokens = self.tokenizer(
            texts, padding=True, truncation=True, max_length=self.token_limit, return_tensors="pt"
        )
        return self.pooled(**tokens.to(self.device))

    def pooled(self, **tokens: Any) -> Any:
        states, mask = self.network(**tokens).last_hidden_state, tokens["attention_mask"]
        if self.pooling != "mean":
            mask = mask * (mask.cumsum(1) == (1 if self.pooling == "cls" else mask.sum(1, True)))
        return (states * mask[..., None]).sum(1)


def _stated_pooling(name: str, hub: dict[str, Any]) -> str:
    """The first or last token if a sentence-transformers model states so, or else the mean."""
    from transformers.utils import cached_file

    try:
        with open(cached_file(name, "1_Pooling/config.json", **hub) or "", "rb") as file:
            stated = json.load(file)
    except OSError:
        return "mean"
    flags = {"cls": "pooling_mode_cls_token", "lasttoken": "pooling_mode_lasttoken"}
    modes = (m for m, flag in flags.items() if stated.get(flag) or stated.get("pooling_mode") == m)
    return next(modes, "mean")


def _utf8(text: str) -> bytes:
    """Tokenizers refuse half a surrogate pair, which JSON can hold. It becomes '?'."""
    return text.encode(errors="replace")
