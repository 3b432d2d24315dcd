"""The estimators, which follow the protocol of scikit-learn."""
