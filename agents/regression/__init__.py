"""Scaling, bases, ridge regression, held-out selection and projections."""
