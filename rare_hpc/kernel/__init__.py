"""From a model to machine code that mutates particles. See docs/architecture.md."""
