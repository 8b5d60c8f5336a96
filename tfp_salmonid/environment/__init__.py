"""Daily records to gap-free temperatures and yearly covariates."""
