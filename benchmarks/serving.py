"""An exported model in onnxruntime, beside the library: agreement, cold start and one prediction.

python -m benchmarks.serving --python /path/to/an/environment/bin/python

That environment needs only onnxruntime, NumPy, tokenizers and Pillow. The encoders are the default
ones, MiniLM and DINOv2-small. Times are CPU time on one thread.
"""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jsonargparse import auto_cli
from PIL import Image
from sklearn.datasets import load_digits, make_moons

from torch_slide import fit_model
from torch_slide.embedding import TEXT_ENCODER

SERVER = "from serve_onnx import Server; predict = Server('model.onnx', threads=1).probabilities"
LIBRARY = """
import pandas, torch_slide
model = torch_slide.load_model('model.json')
predict = lambda rows: model.predict_proba(pandas.DataFrame(rows))
"""
TIMED = """
import json, time
rows = json.load(open('rows.json'))
predict(rows[:1])
start = time.process_time()
found = [predict([row])[0].tolist() for row in rows]
print(json.dumps([start, (time.process_time() - start) / len(rows), found]))
"""
ROWS, TESTED = 200, 20


def workloads() -> Iterator[tuple[str, pd.DataFrame, dict[str, Any]]]:
    random = np.random.default_rng(0)
    X, y = make_moons(ROWS, noise=0.3, random_state=0)
    X[random.random(ROWS) < 0.1, 0] = np.nan
    table = pd.DataFrame({"x": X[:, 0], "z": X[:, 1], "town": random.choice(["A", "B"], ROWS)})
    yield "a table, with a curve", table.assign(label=y), {"kernel": "rbf"}
    words = np.array([["bill", "refund", "card", "fee"], ["parcel", "late", "box", "courier"]])
    texts = [f"please help with my {' and '.join(random.choice(words[k], 3))}" for k in y]
    texts[1] *= 60  # longer than the encoder's limit
    frame = pd.DataFrame({"text": texts, "label": np.where(random.random(ROWS) < 0.2, 1 - y, y)})
    yield "texts, as words", frame, {"text": "text"}
    yield "texts, by MiniLM", frame, {"text": "text", "encoder": TEXT_ENCODER}
    X, y = load_digits(n_class=3, return_X_y=True)
    paths = [os.path.abspath(f"{row}.png") for row in range(45)]
    for path, pixels in zip(paths, X, strict=False):
        Image.fromarray((15 * pixels).astype(np.uint8).reshape(8, 8)).resize((320, 240)).save(path)
    yield "images, by DINOv2", pd.DataFrame({"file": paths, "label": y[:45]}), {"image": "file"}


def main(python: str = sys.executable) -> None:
    """Print a Markdown table. `python` is that of the server's environment."""
    root = Path(__file__).parents[1]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (root, root / "recipes")))}
    environment["OMP_NUM_THREADS"] = "1"
    print(
        "| model | largest difference | cold start, s: ONNX | library | a row, ms: ONNX | library |"
    )
    print("| --- |" + " ---: |" * 5)
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for name, frame, options in workloads():
            model = fit_model(frame, label="label", **options)
            model.save("model.json")
            model.export("model.onnx")
            frame[:TESTED].drop(columns="label").to_json("rows.json", orient="records")
            served, own = (
                json.loads(subprocess.check_output([program, "-c", start + TIMED], env=environment))
                for program, start in ((python, SERVER), (sys.executable, LIBRARY))
            )
            difference = np.abs(np.subtract(served[2], own[2])).max()
            times = f"{served[0]:.2f} | {own[0]:.2f} | {1e3 * served[1]:.2f} | {1e3 * own[1]:.2f}"
            print(f"| {name} | {difference:.0e} | {times} |", flush=True)
        os.chdir(root)


if __name__ == "__main__":
    auto_cli(main)
