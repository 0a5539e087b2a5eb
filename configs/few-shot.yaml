# Episodes of characters in Matplotlib's fonts. Run with python -m recipes.few_shot.
episodes: {tasks: 4, ways: 5, shots: 10, queries: 5}
features: 16
C: 1.0
v: 1.0
steps: 300
test_batches: 100
flip_rate: 0.2
