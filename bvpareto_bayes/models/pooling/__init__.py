"""The posterior of a model whose groups are pooled, by expectation propagation."""
