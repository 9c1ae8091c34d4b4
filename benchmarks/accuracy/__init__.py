"""How good the predictions are: the figures of docs/accuracy.md."""
