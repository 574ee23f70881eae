"""From a step to confirmed commands, through the interlock."""
