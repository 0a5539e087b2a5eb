# An MLP on cod-rna by SlideLoss, with a refitted head, beside cross-entropy.
# Run with torch-slide train cod-rna-mlp.
baseline: true
model:
  backbone:
    class_path: torch_slide.lightning.MLP
    init_args: {in_features: 8, widths: [256, 64]}
  in_features: 64
  mode: loss
  warmup: 0.25
  lr: 0.005
  weight_decay: 0.1
data:
  name: cod-rna
  flip_rate: 0.0
  batch_size: 512
  eval_batch_size: 8192
trainer:
  max_epochs: 20
