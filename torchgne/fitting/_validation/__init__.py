"""Cross-validation: ``folds`` fits the model and its ``baselines``, and ``scores`` judges them."""
