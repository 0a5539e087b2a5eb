# An MLP on MNIST with 30% of the labels flipped.
# Run with torch-slide train mnist.
baseline: true
model:
  backbone:
    class_path: torch_slide.lightning.MLP
    init_args: {in_features: 784, widths: [256, 64]}
  in_features: 64
  num_classes: 10
  mode: loss
  warmup: 0.25
  lr: 0.005
data:
  folder: null  # give --data.folder, which holds MNIST's IDX files
  flip_rate: 0.3
  scale: false
  batch_size: 128
  eval_batch_size: 8192
trainer:
  max_epochs: 25
