"""Whether two feeders would be planned alike."""

import hashlib

from ssr.formulation.feeder.feeder import Feeder


def fingerprint(feeder: Feeder) -> str:
    """Of the model and the site's settings, but not of where their files or the broker are."""
    settings = feeder.site.model_dump_json(
        exclude={"broker": True, "gateway": True, "feeder": {"model"}, "solar": {"forecast"}},
        exclude_defaults=True,
    )
    network = feeder.network
    digest = hashlib.sha256(repr((settings, network.buses)).encode())
    for branch in network.branches:
        digest.update(repr((branch.name, branch.buses, branch.closed)).encode())
        digest.update(branch.y.tobytes() + branch.rating_a.tobytes())
    for shunt in network.shunts:
        digest.update(repr((shunt.name, shunt.bus, shunt.kva)).encode())
    return digest.hexdigest()[:16]
