"""The multinomial and the adjacent-category family, whose probabilities are a softmax of the margins."""
