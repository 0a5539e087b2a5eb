# The linear Slide SVM on phishing: one solve. Run with recipes/train.py.
model:
  in_features: 68
  C: 1.0
  v: 1.0
  start: auto
data:
  name: phishing
  batch_size: 65536
trainer:
  max_epochs: 1
  enable_progress_bar: false
