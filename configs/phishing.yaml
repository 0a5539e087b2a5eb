# The linear Slide SVM on phishing: one solve.
# Run with torch-slide train phishing.
# Cross-validation chose C and v on the grid of the paper; see docs/paper-tables.md.
model:
  in_features: 68
  C: 2.8284271247461903
  v: 1.0
  start: auto
data:
  name: phishing
  batch_size: 65536
trainer:
  max_epochs: 1
  enable_progress_bar: false
