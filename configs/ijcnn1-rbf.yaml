# A tuned head on RBF kernel features of ijcnn1, with 15% of the labels flipped.
# Run with torch-slide train ijcnn1-rbf.
model:
  in_features: 22
  kernel: rbf
data:
  name: ijcnn1
  flip_rate: 0.15
  batch_size: 16384
trainer:
  max_epochs: 1
  enable_progress_bar: false
