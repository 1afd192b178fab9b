"""Config files, and one invocation of ``rhd reprocess``."""
