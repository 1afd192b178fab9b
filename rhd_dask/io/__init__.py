"""From files, frames and arrays to labelled curves. No values are read until tasks ask."""
