"""What a board stores about an entry. Entry files are read as untrusted data."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from aloha_env.errors import AlohaError, choose, validated
from aloha_env.support.files import PathLike, read_json
from aloha_env.support.text import is_one_line

RUNS = 128
GROUPS = 16  # of the networks that a family draws
CLASSES = ("memoryless", "with memory", "centralised")
SIGHTS = ("observations", "history", "features")
"""What a learned policy sees, from least to most."""
HIDDEN_COSTS = ("p99_wait_slots", "worst_ratio", "unserved_share", "legacy_wait_slots")
_LONGEST_NAME = 60


def checked_name(name: str) -> str:
    if not (0 < len(name) <= _LONGEST_NAME and is_one_line(name) and name == name.strip()):
        raise AlohaError(
            f"An entry's name must be 1 to {_LONGEST_NAME} printable characters with no outer spaces, not {name!r}"
        )
    return name


StoredName = Annotated[str, Field(pattern=r"^[0-9a-f]{64}\.[A-Za-z0-9]{1,16}$")]
ModulePath = Annotated[str, Field(pattern=r"^(\w+/)*\w+\.py$", max_length=300)]
Keyword = Annotated[str, Field(pattern=r"^\w{1,60}$")]


class _Strict(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, strict=True)


class Result(_Strict):
    """One policy on one task. Several results of an entry on a task are its training seeds."""

    task: str = Field(max_length=60)
    source: Literal["name", "file", "factory"]
    policy: str = Field(max_length=300)
    """The built-in name, the file's original name, or module:factory. Only a built-in name is ever looked up."""
    policy_sha256: str = Field(pattern=r"^[0-9a-f]{64}$")
    policy_class: Annotated[str, AfterValidator(lambda name: choose("class", name, CLASSES))]
    protocol: int = Field(ge=1)
    environment: str = Field(max_length=40)
    package_version: str = Field(max_length=40)
    feasible: bool
    highest_power: float = Field(ge=0)
    worst_user_queue: float = Field(ge=0)
    drop_probability: float = Field(ge=0, le=1)
    run_queues: list[Annotated[float, Field(ge=0, le=1e6)]] | None = Field(None, min_length=RUNS, max_length=RUNS)
    # Version 1 of an entry has none of the following.
    files: dict[Keyword, StoredName] | None = None
    """For a factory: the stored file behind each keyword."""
    power_control: dict[Literal["scale", "share"], list[Annotated[float, Field(ge=0)]]] | None = None
    """For a factory that was scaled to the budget: each user's factors."""
    charge: float | None = Field(None, ge=1)
    """What overspending multiplies the queues by."""
    delay_p99_seconds: float | None = Field(None, ge=0)
    fairness: float | None = Field(None, ge=0, le=1.000001)
    agent_steps: int | None = Field(None, ge=0, le=10**18)
    shaped_reward: bool | None = None
    made_by: str | None = Field(None, max_length=1000)
    # Nor has version 2 any of these.
    worst_user_drops: float | None = Field(None, ge=0, le=1)
    settings: dict[Keyword, int | float] | None = None
    """A protocol's, as tuned for the task."""
    modules: dict[ModulePath, StoredName] | None = None
    """For a factory: the stored file behind each of its source files."""
    failed_fresh_check: Literal[True] | None = None
    run_ratios: list[Annotated[float, Field(gt=0, le=1e9)]] | None = Field(None, min_length=GROUPS, max_length=GROUPS)
    """For a family, in place of `run_queues`: each group of networks' ratio to the optimum."""
    objective: float | None = Field(None, ge=0)
    """For a family: the mean of its networks' figures."""
    # Nor has version 3 this.
    mean_wait_slots: float | None = Field(None, ge=0)
    """For a family."""
    # Nor has version 4 these. All but the first are for a family.
    sees: Annotated[str, AfterValidator(lambda name: choose("sees", name, SIGHTS))] | None = None
    p99_wait_slots: float | None = Field(None, ge=0)
    worst_ratio: float | None = Field(None, ge=0)
    unserved_share: float | None = Field(None, ge=0, le=1)
    legacy_wait_slots: float | None = Field(None, ge=0)
    # Nor has version 5 this.
    lost_share: float | None = Field(None, ge=0, le=1)
    """For a task on which packets are given up. Elsewhere it is `drop_probability`."""

    @property
    def run_figures(self) -> list[float]:
        """What it is ranked by. Less is better."""
        return self.run_queues or self.run_ratios or []


_VERSION_OF_KEY = {
    **dict.fromkeys(("worst_user_drops", "settings", "modules", "failed_fresh_check", "run_ratios", "objective"), 3),
    "mean_wait_slots": 4,
    **dict.fromkeys(("sees", *HIDDEN_COSTS), 5),
    "lost_share": 6,
}


class Entry(_Strict):
    name: Annotated[str, AfterValidator(checked_name)]
    results: list[Result] = Field(min_length=1, max_length=1000)

    def to_dict(self) -> dict[str, Any]:
        content = self.model_dump(exclude_none=True)
        newer = {key for result in content["results"] for key in result if not Result.model_fields[key].is_required()}
        newer -= {"run_queues"}
        version = max((_VERSION_OF_KEY.get(key, 2) for key in newer), default=1)
        return {"format_version": version, **content} if newer else content


def read_entry(path: PathLike) -> Entry:
    return validated(Entry, read_json(path, "entry"), f"{path} is not a valid entry, at")
