# The linear Slide SVM on leukemia: one solve.
# Run with torch-slide train leukemia.
# Cross-validation chose C and v on the grid of the paper; see docs/paper-tables.md.
model:
  in_features: 7129
  C: 1.0
  v: 0.5
  start: auto
data:
  name: leukemia
  batch_size: 65536
trainer:
  max_epochs: 1
  enable_progress_bar: false
