"""Time each feature beside its fastest peer, and print the worst ratio first.

    python -m benchmarks.scoreboard                      # every row but the largest
    python -m benchmarks.scoreboard search audit/ijcnn1  # a group, and a row
    python -m benchmarks.scoreboard search/20000x64:5    # any input that its group can load

Times are CPU seconds on one thread. TORCH_SLIDE_DATA names the folder of the real sets; a row
whose data or peer is missing is skipped.
"""

import argparse
import json
import logging
import statistics
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from threadpoolctl import threadpool_limits

from benchmarks.scoreboard import few_shot, pipeline, reviewing, serving, tensors
from benchmarks.scoreboard.measure import Contest, Figures, measure


class Group(NamedTuple):
    contest: Callable[[str], Contest]
    peer: str
    inputs: str  # separated by spaces
    large: bool = False  # run only when it is named


LOGISTIC = "LogisticRegressionCV"
SHAPES = "128x10 256x1000 1024x30000"
GROUPS = {
    "loss": Group(
        tensors.loss,
        "CrossEntropyLoss",
        f"{SHAPES} {SHAPES.replace(' ', '-after ')}-after 128x10-blended",
    ),
    "search": Group(
        tensors.search,
        LOGISTIC,
        "vote splice phishing adult ijcnn1 cod-rna pendigits letter youtube polarity labelme "
        "cifar10n isolet words reuters",
    ),
    "solve": Group(tensors.solve, "LinearSVC", "vote splice phishing adult ijcnn1 cod-rna reuters"),
    "audit": Group(tensors.audit, "cleanlab", "labelme polarity cifar10n ijcnn1 words"),
    "other-search": Group(tensors.search, LOGISTIC, "breast-cancer dna 200000x24:2 sparse-30000"),
    "other-solve": Group(tensors.solve, "LinearSVC", "leukemia 100000x32:2 sparse-10000"),
    "other-audit": Group(tensors.audit, "cleanlab", "dna jira cod-rna"),
    # No design has been tried on these. If one is, move its row to "other-", and add a new one.
    "fresh-loss": Group(tensors.loss, "CrossEntropyLoss", "32x100 4096x2 512x8000-blended"),
    "fresh-search": Group(tensors.search, LOGISTIC, "1500x48:3 12000x200:6 70000x12:2 sparse-6000"),
    "fresh-solve": Group(
        tensors.solve, "LinearSVC", "1500x48:2 12000x200:2 70000x12:2 sparse-6000"
    ),
    "fresh-audit": Group(tensors.audit, "cleanlab", "1500x48:3 12000x200:6 70000x12:2 sparse-6000"),
    "head": Group(tensors.head, LOGISTIC, "music jira 8000x128:50"),
    "lightning": Group(tensors.lightning, LOGISTIC, "music ijcnn1"),
    "checked": Group(tensors.checked, LOGISTIC, "music jira"),
    "unlabelled": Group(tensors.unlabelled, "LabelSpreading", "labelme hwu64"),
    "soft": Group(tensors.soft, LOGISTIC, "music"),
    "kernel": Group(tensors.kernel, f"Nystroem, {LOGISTIC}", "splice pendigits"),
    "few-shot": Group(few_shot.contest, "qpth", "5x5 5x15"),
    "pred-probs": Group(tensors.pred_probs, "cleanlab", "labelme ijcnn1"),
    "suspects": Group(tensors.suspects, "cleanlab", "labelme ijcnn1"),
    "votes": Group(tensors.votes, "CROWDLAB", "music"),
    "tables": Group(pipeline.fit_model, "boosting", "credit phoneme census"),
    "texts": Group(pipeline.fit_model, f"TF-IDF, {LOGISTIC}", "sst2"),
    "predict": Group(pipeline.predict, "a logistic pipeline", "credit credit-row phoneme sst2"),
    "evaluate": Group(pipeline.evaluate, "classification_report", "credit"),
    "novelty": Group(pipeline.novelty, "NearestNeighbors", "jira"),
    "command": Group(pipeline.command, "a boosting script", "fit:phoneme predict:phoneme"),
    "train": Group(pipeline.command, "a Lightning script", "train:breast-cancer"),
    "embed": Group(pipeline.embed, "its library", "texts texts-cached images"),
    "audit-data": Group(reviewing.audit_data, "cleanlab", "credit phoneme census sst2"),
    "round": Group(reviewing.review_round, "cleanlab", "census sst2"),
    "review": Group(reviewing.review, "cleanlab", "census:100"),
    "export": Group(serving.export, "skl2onnx", "credit phoneme sst2"),
    "to-torch": Group(serving.to_torch, "layers of the same sizes", "credit phoneme census"),
    "undecided": Group(
        serving.undecided,
        "LogisticRegression, NearestNeighbors",
        "abstain:jira abstain:labelme off_topic:jira off_topic:labelme",
    ),
    "serve": Group(
        serving.serve,
        "predict_proba",
        "phoneme:start phoneme:row sst2:start sst2:row minilm:start minilm:row dinov2:start "
        "dinov2:row",
    ),
    "stream": Group(
        serving.stream,
        "pandas, LogisticRegression",
        "npy:10000 npy:100000 parquet:100000 csv:100000 jsonl:100000",
    ),
    "wide": Group(tensors.head, LOGISTIC, "50000x1024:2", large=True),
    "classes": Group(tensors.classes, "one product", "100000x768:1000", large=True),
}


class Row(NamedTuple):
    group: str
    name: str
    ours: Figures
    peer: Figures

    @property
    def ratio(self) -> float:
        return self.ours.seconds / self.peer.seconds

    def __str__(self) -> str:
        def both(field: str, form: str) -> str:
            values = getattr(self.ours, field), getattr(self.peer, field)
            return ", ".join(
                format(each, form) for each in values if each is not None and each >= 0
            )

        figures = both("seconds", ".3g"), both("quality", ".1f"), both("megabytes", ",.0f")
        cells = f"{self.group}/{self.name}", GROUPS[self.group].peer, f"{self.ratio:.2f}", *figures
        return f"| {' | '.join(cells)} |"


def report(rows: Sequence[Row]) -> str:
    """The rows, and each group's geometric mean. A pair of figures is ours, then the peer's."""
    ratios = {row.group: [each.ratio for each in rows if each.group == row.group] for row in rows}
    means = {group: statistics.geometric_mean(each) for group, each in ratios.items()}
    return "\n".join(
        [
            "| row | peer | ratio | seconds | quality (%) | memory (MB) |",
            "| --- | --- | --: | --: | --: | --: |",
            *map(str, sorted(rows, key=lambda row: -row.ratio)),
            "\n| group | geometric mean | worst row |\n| --- | --: | --: |",
            *(
                f"| {group} | {means[group]:.2f} | {max(ratios[group]):.2f} |"
                for group in sorted(means, key=lambda group: -means[group])
            ),
        ]
    )


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("rows", nargs="*", metavar="GROUP[/INPUT]", help=f"of {', '.join(GROUPS)}")
    add("--seconds", type=float, default=0.5, help="how long to repeat a short call")
    add("--peers", type=Path, metavar="FILE", help="keep the peers' figures here, to reuse them")
    add("--float32", action="store_true", help="switch oneDNN off, and with it bfloat16")
    options = parser.parse_args(argv)
    wanted = options.rows or [name for name, group in GROUPS.items() if not group.large]
    if unknown := {row.partition("/")[0] for row in wanted} - set(GROUPS):
        parser.error(f"no group is named {min(unknown)}; choose from {', '.join(GROUPS)}")
    peers = (
        json.loads(options.peers.read_text()) if options.peers and options.peers.exists() else {}
    )
    logging.disable(logging.INFO)  # Lightning's greetings
    warnings.filterwarnings("ignore", module="sklearn")
    torch.set_num_threads(1)
    rows = []
    torch.backends.mkldnn.enabled = not options.float32  # type: ignore[assignment]
    with threadpool_limits(1):
        for group, _, given in (row.partition("/") for row in wanted):
            for name in [given] if given else GROUPS[group].inputs.split():
                key = f"{group}/{name}"
                try:
                    contest = GROUPS[group].contest(name)
                    peers[key] = peers.get(key) or measure(contest, contest.peer, options.seconds)
                except (OSError, ImportError) as error:
                    print(f"Skipping {key}: {error}", file=sys.stderr)
                    continue
                ours = measure(contest, contest.ours, options.seconds)
                rows.append(Row(group, name, ours, Figures(*peers[key])))
                print(rows[-1], file=sys.stderr)
                if options.peers:
                    options.peers.write_text(json.dumps(peers))
    logging.disable(logging.NOTSET)
    print(report(rows))


if __name__ == "__main__":
    main()
