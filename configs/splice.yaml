# The linear Slide SVM on splice: one solve.
# Run with torch-slide train splice.
# Cross-validation chose C and v on the grid of the paper; see docs/paper-tables.md.
model:
  in_features: 60
  C: 0.125
  v: 0.1
  start: auto
data:
  name: splice
  batch_size: 65536
trainer:
  max_epochs: 1
  enable_progress_bar: false
