"""Size limits. Each is checked before the memory that it guards is allocated."""

from aloha_env.errors import AlohaError

USERS = 10_000
BANDS = 256
PACKET_SLOTS = 10_000
LEAST_DUTY_CYCLE = 1e-5
DEADLINE_SLOTS = 10_000
RETRIES = 10_000
START_SPREAD = 10**9
ZONES = 64
FRAME = 10_000
CHANNEL_STATES = 256
ALL_CHANNEL_STATES = 100_000
BUFFER_SIZE = 10_000
SNR_DB = 100.0
SOLVER_STATES = 500_000
SOLVER_TRANSITIONS = 30_000_000
THRESHOLD_VECTORS = 5_000
TABLE_ENTRIES = 30_000_000
BATCHED_USERS = 20_000_000
TEXT_FILE_BYTES = 64 * 2**20
POLICY_FILE_BYTES = 256 * 2**20
GRAPH_BYTES = 32 * 2**20
GRAPH_NODES = 2_000
GRAPH_MEMORY_BYTES = 512 * 2**20
BATCHED_BANDS = 2**27
STATE_OF_ALL_RUNS = 2**29  # numbers that policies, wrappers or statistics keep
PROTOCOL_MEMORY = 2_000_000
NETWORK_WIDTH = 16_384


def require(what: str, amount: int, limit: int, fix: str) -> None:
    if amount > limit:
        raise AlohaError(f"Too many {what}: {amount:,}, and the limit is {limit:,}. {fix}")
