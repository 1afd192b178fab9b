"""The search for the direction on which one curve has its least count."""
