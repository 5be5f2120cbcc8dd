"""The theorems' bounds beside measured quantiles."""
