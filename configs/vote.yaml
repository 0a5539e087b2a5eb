# The linear Slide SVM on vote: one solve. Run with recipes/train.py.
model:
  in_features: 16
  C: 1.0
  v: 1.0
  start: auto
data:
  name: vote
  batch_size: 65536
trainer:
  max_epochs: 1
  enable_progress_bar: false
