# The linear Slide SVM on adult: one solve.
# Run with torch-slide train adult.
# Cross-validation chose C and v on the grid of the paper; see docs/paper-tables.md.
model:
  in_features: 123
  C: 8.0
  v: 0.1
  start: auto
data:
  name: adult
  batch_size: 65536
trainer:
  max_epochs: 1
  enable_progress_bar: false
