# An MLP on ijcnn1, trained through the solve, beside cross-entropy.
# Run with torch-slide train ijcnn1-end-to-end.
baseline: true
model:
  backbone:
    class_path: torch_slide.lightning.MLP
    init_args: {in_features: 22, widths: [256, 64]}
  in_features: 64
  mode: end_to_end
  v: 2.0
  warmup: 0.25
  lr: 0.005
  weight_decay: 0.1
data:
  name: ijcnn1
  flip_rate: 0.0
  batch_size: 1024  # 512 support rows and 512 queries
  eval_batch_size: 8192
trainer:
  max_epochs: 30
