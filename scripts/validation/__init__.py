"""The paper's studies and our own, through the public interface alone."""
