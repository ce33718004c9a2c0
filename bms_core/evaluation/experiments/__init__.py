"""Published experiments as scenario files. `runner.run_scenarios` is the way in."""
