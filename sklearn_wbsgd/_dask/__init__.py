"""Fitting on Dask. Nothing else imports this package unless it is given a Dask collection."""
