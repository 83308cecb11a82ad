"""Speed, memory and fit quality, each beside its peer in one run. See docs/performance.md."""
