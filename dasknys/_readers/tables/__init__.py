"""Formats with rows and columns that may have names: text, Parquet and Excel."""
