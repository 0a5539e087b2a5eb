# A tuned head on RBF kernel features of cod-rna, with 15% of the labels flipped.
# Run with torch-slide train cod-rna-rbf.
model:
  in_features: 8
  kernel: rbf
data:
  name: cod-rna
  flip_rate: 0.15
  batch_size: 16384
trainer:
  max_epochs: 1
  enable_progress_bar: false
