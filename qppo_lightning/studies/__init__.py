"""Many runs: sweeps, reports and dashboards."""
