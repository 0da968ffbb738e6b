"""A hash that changes whenever a policy may act in another way, for results that are kept to be used again."""

import hashlib
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress

from aloha_env.agents.mixing import Mix
from aloha_env.baselines.names import PolicyLike, looked_up, policy_kind
from aloha_env.benchmark.evaluation.code_files import code_of
from aloha_env.errors import AlohaError
from aloha_env.scenarios.scenario import Scenario


def behaviour_hash(policy: PolicyLike, scenarios: Sequence[Scenario]) -> str:
    """It covers the source files, every member of a mix, and whatever Python code reads to play these scenarios."""
    digest = hashlib.sha256()
    for part in _parts(policy, scenarios):
        digest.update(hashlib.sha256(part).digest())
    return digest.hexdigest()


def _parts(policy: PolicyLike, scenarios: Sequence[Scenario]) -> Iterator[bytes]:
    kind = policy_kind(policy) if isinstance(policy, str) else None
    if kind == "name":
        yield str(policy).encode()
        return
    found = looked_up(policy)
    yield code_of(str(policy)) if kind == "factory" else found.identity()
    if isinstance(found, Mix):
        yield repr((list(found.policies), found.shares, found.counts)).encode()
        for member in found.policies.values():
            yield from _parts(member, scenarios)
        return
    signatures = []
    for scenario in scenarios:
        # Its evaluation will tell what is wrong with it.
        with suppress(AlohaError), warnings.catch_warnings(action="ignore"):
            signatures.append(found.signature(scenario))
    yield from signatures
