"""Run sheets and files of earlier results: their columns, and reading them back."""
