# The linear Slide SVM on leukemia: one solve. Run with recipes/train.py.
model:
  in_features: 7129
  C: 1.0
  v: 1.0
  start: auto
data:
  name: leukemia
  batch_size: 65536
trainer:
  max_epochs: 1
  enable_progress_bar: false
