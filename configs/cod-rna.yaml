# The linear Slide SVM on cod-rna: one solve. Run with recipes/train.py.
model:
  in_features: 8
  C: 1.0
  v: 1.0
  start: auto
data:
  name: cod-rna
  batch_size: 65536
trainer:
  max_epochs: 1
  enable_progress_bar: false
