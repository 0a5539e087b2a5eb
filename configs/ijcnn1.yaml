# The linear Slide SVM on ijcnn1: one solve. Run with recipes/train.py.
model:
  in_features: 22
  C: 8.0
  v: 1.0
  start: auto
data:
  name: ijcnn1
  batch_size: 65536
trainer:
  max_epochs: 1
  enable_progress_bar: false
