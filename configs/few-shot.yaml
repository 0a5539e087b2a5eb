# Episodes of characters in Matplotlib's fonts. Run with python -m recipes.few_shot.
episodes: {tasks: 4, ways: 5, shots: 10, queries: 5}
features: 32
C: 2.0
v: 2.0
steps: 400
test_batches: 100
flip_rate: 0.2
