"""Compiled loops for means, QR factors, scores and residuals, each summed in a fixed order."""
