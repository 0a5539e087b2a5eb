# The linear Slide SVM on vote: one solve.
# Run with torch-slide train vote.
# Cross-validation chose C and v on the grid of the paper; see docs/paper-tables.md.
model:
  in_features: 16
  C: 0.5
  v: 0.5
  start: auto
data:
  name: vote
  batch_size: 65536
trainer:
  max_epochs: 1
  enable_progress_bar: false
