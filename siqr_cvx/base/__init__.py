"""What all estimators share: the contract of a model, the one `fit`, alternation and tuning."""
