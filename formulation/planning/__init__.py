"""From the MILP's answer to a checked switching order."""
