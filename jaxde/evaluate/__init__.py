"""The user's code, made into one evaluator: from a ticket to its answer."""
