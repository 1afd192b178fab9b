"""The option ``by``: each curve is judged among the curves that share its labels."""
