"""A filter's covariance: how it is stored, and its algebra in dense and in square-root form."""
