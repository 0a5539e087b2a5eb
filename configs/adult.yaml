# The linear Slide SVM on adult: one solve. Run with recipes/train.py.
model:
  in_features: 123
  C: 1.0
  v: 1.0
  start: auto
data:
  name: adult
  batch_size: 65536
trainer:
  max_epochs: 1
  enable_progress_bar: false
