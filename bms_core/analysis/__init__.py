"""Questions about a cell or a config that need no estimator run: ageing and observability."""
