# The linear Slide SVM on splice: one solve. Run with recipes/train.py.
model:
  in_features: 60
  C: 1.0
  v: 1.0
  start: auto
data:
  name: splice
  batch_size: 65536
trainer:
  max_epochs: 1
  enable_progress_bar: false
