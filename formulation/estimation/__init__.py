"""Demand as it is measured: from meters, and from the flows that switches and substations report."""
