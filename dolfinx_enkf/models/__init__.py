"""Ready-made problems, written in UFL against the public interface."""
