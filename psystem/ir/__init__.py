"""The rule IR: a model with every name resolved and nothing evaluated. It is frozen, and knows no arrays."""
