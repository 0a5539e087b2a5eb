"""What a server must do to use a model from `torch-slide export`. Copy this file into yours.

    echo '{"text": "my parcel is late", "plan": "team"}' | python serve_onnx.py model.onnx

It needs onnxruntime and NumPy; for a text encoder `tokenizers`, and for images Pillow. It needs
neither torch nor torch-slide. A row is a dict of the training columns: numbers as numbers, with
None for a missing one; categories and texts as strings; embeddings as lists; images as paths.
"""

import json
import re
import sys
import unicodedata
from collections import Counter
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import onnxruntime

# From a column's cells to its features (rows, width), or to the inputs of its encoder's network.
Step = Callable[[list[Any]], Any]


class Server:
    """An exported model, with the steps that stay outside its graph."""

    def __init__(self, path: str, threads: int = 0) -> None:
        """0 `threads` leaves their number to onnxruntime."""
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = threads
        self.session = onnxruntime.InferenceSession(path, options)
        metadata = self.session.get_modelmeta().custom_metadata_map
        self.classes = json.loads(metadata["classes"])
        self.columns = json.loads(metadata["columns"])
        self.steps = [STEPS[column["kind"]](column) for column in self.columns]
        types = {each.name: each.type for each in self.session.get_inputs()}
        self.dtype = np.float64 if types.get("features") == "tensor(double)" else np.float32

    def probabilities(self, rows: list[dict[str, Any]]) -> Any:
        """`(rows, classes)`."""
        inputs: dict[str, Any] = {}
        features = []
        for column, step in zip(self.columns, self.steps, strict=True):
            values = step([row.get(column["name"]) for row in rows])
            if "inputs" in column:
                inputs.update(zip(column["inputs"], values, strict=True))
            else:
                features.append(values)
        if features:
            inputs["features"] = np.hstack(features).astype(self.dtype)
        return self.session.run(["probabilities"], inputs)[0]


def numbers(column: dict[str, Any]) -> Step:
    """A number or an embedding. None becomes NaN, which the graph fills in."""
    missing = [None] * column["width"]
    return lambda cells: np.array(
        [missing if cell is None else np.ravel(cell) for cell in cells], dtype=float
    )


def categories(column: dict[str, Any]) -> Step:
    """One feature for each category. A missing or new one gives zeros."""
    names = np.array(column["categories"])
    return lambda cells: np.array([names == str(cell) for cell in cells])


def words(column: dict[str, Any]) -> Step:
    """TF-IDF of the words, of pairs of words, and of the beginnings of long words."""
    places = {term: place for place, term in enumerate(column["terms"])}
    idf, token, stem = np.array(column["idf"]), re.compile(column["token_pattern"]), column["stem"]
    quotes = (
        str.maketrans("\u2018\u2019\u02bc\u201c\u201d", "'''\"\"") if column["plain_quotes"] else {}
    )

    def features(texts: list[str | None]) -> Any:
        X = np.zeros((len(texts), len(places)))
        for row, text in zip(X, texts, strict=True):
            plain = unicodedata.normalize("NFKC", (text or "").translate(quotes))
            found = token.findall(plain.casefold())
            stems = [word[:stem] + "*" for word in found if len(word) >= stem]
            unknown = 0
            for term, count in Counter([*found, *map(" ".join, pairwise(found)), *stems]).items():
                if term in places:
                    row[places[term]] = (1 + np.log(count)) * idf[places[term]]
                else:
                    unknown += count
            row /= np.sqrt(row @ row + unknown * column["unknown_idf"] ** 2) or 1
        return X

    return features


def sentences(column: dict[str, Any]) -> Step:
    """The tokens of the texts' pieces, their mask, and which text owns which piece."""
    prompt, limit = column["prompt"], column["token_limit"]
    cut = {"max_length": limit, "direction": "Right", "strategy": "LongestFirst", "stride": 0}
    pad = {"strategy": "BatchLongest", "direction": column["padding_side"].title()}
    pad |= {"pad_id": column["pad_id"], "pad_type_id": 0, "pad_token": ""}
    whole = tokenizer(column["tokenizer"], truncation=None, padding=None)
    padded = tokenizer(column["tokenizer"], truncation=cut, padding=pad)

    def pieces(text: str) -> list[str]:
        fits = len(whole.encode(prompt + text).ids) <= limit
        if fits or len(text) < 2 or not column["in_pieces"]:
            return [prompt + text]
        middle = len(text) // 2
        middle = text.rfind(" ", middle // 2, middle) + 1 or middle
        return pieces(text[:middle]) + pieces(text[middle:])

    def inputs(texts: list[str | None]) -> Any:
        parts = [pieces((text or "").strip()) for text in texts]
        tokens = padded.encode_batch([piece for each in parts for piece in each])
        owners = np.eye(len(texts), dtype=np.float32).repeat(list(map(len, parts)), axis=1)
        ids, mask = np.array([(each.ids, each.attention_mask) for each in tokens]).swapaxes(0, 1)
        return ids, mask, owners

    return inputs


def tokenizer(stored: str, **settings: Any) -> Any:
    """For `tokenizers` before release 1 and from it, which compiles a tokenizer before use."""
    from tokenizers import Tokenizer

    found = Tokenizer.from_str(json.dumps(json.loads(stored) | settings))
    return found.compile() if hasattr(found, "compile") else found


def images(column: dict[str, Any]) -> Step:
    """The pictures, upright, resized and cropped, as bytes `(rows, height, width, 3)`."""
    from PIL import Image, ImageOps

    width, height = column["crop"]

    def pixels(path: Any) -> Any:
        with Image.open(path) as file:
            image = ImageOps.exif_transpose(file).convert("RGB")
        size = column.get("size") or [
            column["shortest_edge"] * side // min(image.size) for side in image.size
        ]
        left, top = (size[0] - width) // 2, (size[1] - height) // 2
        resized = image.resize(size, Image.Resampling[column["filter"]])
        return np.array(resized.crop((left, top, left + width, top + height)))

    return lambda paths: [np.stack(list(map(pixels, paths)))]


STEPS = {each.__name__: each for each in (numbers, categories, words, sentences, images)}

if __name__ == "__main__":
    server = Server(sys.argv[1])
    for line in sys.stdin:
        (probabilities,) = server.probabilities([json.loads(line)]).tolist()
        print(json.dumps(dict(zip(server.classes, probabilities, strict=True))), flush=True)
