"""The paper's problems, the baselines, and the `zoro-bench` command line."""
