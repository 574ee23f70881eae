"""The simulated field. It shares no physics or decisions with the controller."""
