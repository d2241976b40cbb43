"""The control policies. Each file states one policy's chain and reads its measures off the solution."""
