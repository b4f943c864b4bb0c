"""A response with several categories, which gives each row several linear predictors."""
