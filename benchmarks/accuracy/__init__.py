"""How well the estimators do on simulated and measured records: the tables of docs/accuracy.md."""
