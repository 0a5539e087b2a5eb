# The linear Slide SVM on ijcnn1: one solve.
# Run with torch-slide train ijcnn1.
# Cross-validation chose C and v on the grid of the paper; see docs/paper-tables.md.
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
