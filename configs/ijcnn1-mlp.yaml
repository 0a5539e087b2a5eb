# An MLP on ijcnn1 by SlideLoss, with a refitted head, beside cross-entropy.
# Run with torch-slide train ijcnn1-mlp.
baseline: true
model:
  backbone:
    class_path: torch_slide.lightning.MLP
    init_args: {in_features: 22, widths: [256, 64]}
  in_features: 64
  mode: loss
  v: 2.0
  warmup: 0.75
  lr: 0.005
  weight_decay: 0.2
data:
  name: ijcnn1
  flip_rate: 0.0
  batch_size: 512
  eval_batch_size: 8192
trainer:
  max_epochs: 50
