"""The parts of `zoro-bench robot`: its closed loop, its timing and its figures."""
