"""When to plan, from what, and who must approve."""
