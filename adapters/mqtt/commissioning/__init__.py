"""`ssr check --broker`: listen as the controller would, and say what does not match the site."""

from ssr.adapters.mqtt.commissioning.findings import Findings
from ssr.adapters.mqtt.commissioning.listening import commission

__all__ = ["Findings", "commission"]
