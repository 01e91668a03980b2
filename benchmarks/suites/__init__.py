"""Each module is a suite: `run(bench)` yields Markdown tables."""
