"""TorchRL's and BenchMARL's actors as policies."""

import numpy as np
import pytest
import torch
from networks import THREE, busy, shared

from aloha_env import AlohaError, AlohaWarning, aloha_v0, wrappers
from aloha_env.policies import as_policy

pytestmark = pytest.mark.frameworks
SCENARIO = busy([THREE] * 3)


def actor_for(env, centralized, share_params):
    from tensordict.nn import TensorDictModule
    from torchrl.modules import MultiAgentMLP, ProbabilisticActor

    torch.manual_seed(0)
    width = env.observation_spaces[0].shape[0]
    network = MultiAgentMLP(width, 8, 3, centralized=centralized, share_params=share_params, depth=1, num_cells=8)
    logits = TensorDictModule(network, [("user", "observation")], [("user", "logits")])
    distribution = torch.distributions.Categorical
    return network, ProbabilisticActor(
        logits, [("user", "logits")], [("user", "action")], distribution_class=distribution
    )


@pytest.mark.parametrize("share_params", [True, False])
def test_a_centralised_actor_is_refused_and_the_advice_works(share_params):
    env = wrappers.ready_to_learn(aloha_v0.vector_env(2, SCENARIO))
    with pytest.raises(AlohaError, match=r"first in slot 0, where user_0 sees.*centralized=False"):
        as_policy(actor_for(env, True, share_params)[1], env)
    network, actor = actor_for(env, False, share_params)
    policy, wanted = as_policy(actor, env), network(torch.tensor(env.reset(seed=0)[0])).softmax(-1).detach().numpy()
    got = [policy(SCENARIO, user).distribution(env.raw_observations()[:, user])[0] for user in range(3)]
    assert np.stack(got, axis=1) == pytest.approx(wanted, rel=1e-4)


@pytest.mark.parametrize("algorithm", ["MappoConfig", "IqlConfig"])
def test_a_recurrent_benchmarl_experiment(algorithm, tmp_path):
    from benchmarl import algorithms
    from benchmarl.experiment import Experiment, ExperimentConfig
    from benchmarl.models import GruConfig, MlpConfig

    from aloha_env.training.benchmarl_task import AlohaTask

    config, model = ExperimentConfig.get_from_yaml(), GruConfig.get_from_yaml()
    config.evaluation, config.loggers, config.save_folder, model.hidden_size = False, [], str(tmp_path), 8
    config.off_policy_memory_size = 10_000
    settings = getattr(algorithms, algorithm).get_from_yaml()
    experiment = Experiment(AlohaTask(SCENARIO), settings, model, 0, config, MlpConfig.get_from_yaml())
    with pytest.warns(AlohaWarning, match="evaluated but not saved"):
        assert as_policy(experiment).state_size == 8


def test_benchmarl_learns_on_a_family_and_masks_the_absent(tmp_path):
    from benchmarl.algorithms import IppoConfig
    from benchmarl.experiment import Experiment, ExperimentConfig
    from benchmarl.models import MlpConfig
    from torchrl.envs import ExplorationType, set_exploration_type

    from aloha_env.benchmark import evaluate
    from aloha_env.errors import AlohaWarning
    from aloha_env.training.benchmarl_task import AlohaTask

    config, model = ExperimentConfig.get_from_yaml(), MlpConfig.get_from_yaml()
    config.max_n_frames, config.on_policy_collected_frames_per_batch, config.on_policy_n_envs_per_worker = 256, 128, 8
    config.on_policy_minibatch_size, config.on_policy_n_minibatch_iters, model.num_cells = 64, 1, [8]
    config.evaluation, config.loggers, config.save_folder = False, [], tmp_path
    task = AlohaTask("neighbours", max_steps=10)
    experiment = Experiment(task, IppoConfig.get_from_yaml(), model, seed=0, config=config)
    experiment.run()
    with set_exploration_type(ExplorationType.RANDOM):
        played = task.get_env_fun(8, False, 0, "cpu")().rollout(25, experiment.policy, break_when_any_done=False)[
            "user"
        ]
    present = played["observation"][..., 1] == 1  # the queue of a saturated user
    assert torch.equal(played["action_mask"][..., 1], present)
    assert played["action"][present].any()
    assert not played["action"][~present].any()
    with pytest.warns(AlohaWarning, match="starved"):  # it has hardly learned, and the runs are short
        assert evaluate(as_policy(experiment), runs=8, slots=100).ratio.value > 1


def test_torchrl_masks_those_who_may_not_start():
    from torchrl.envs import check_env_specs

    from aloha_env.training.benchmarl_task import AlohaTask

    env = AlohaTask(shared(3, feedback="sense", packet_slots=2), max_steps=10).get_env_fun(4, False, 0, "cpu")()
    check_env_specs(env)
    played = env.rollout(25, break_when_any_done=False)["user"]
    names = wrappers.feature_names(env.networks)
    is_free = played["observation"][..., [names.index("feedback=0"), names.index("on_air=0")]].all(dim=-1)
    assert torch.equal(played["action_mask"][..., 1], is_free)
    assert 0 < is_free.float().mean() < 1


@pytest.mark.parametrize("name", ["Iql", "Isac", "Masac", "Vdn", "Qmix", "Mappo"])
def test_benchmarl_learns_on_a_family_and_absent_agents_stay_out_of_each_agents_loss(name, tmp_path):
    from benchmarl import algorithms
    from benchmarl.experiment import Experiment, ExperimentConfig
    from benchmarl.models import MlpConfig

    from aloha_env.training.benchmarl_task import AlohaTask

    config = ExperimentConfig.get_from_yaml()
    config.max_n_frames, config.evaluation, config.loggers, config.save_folder = 64, False, [], str(tmp_path)
    config.on_policy_n_envs_per_worker = config.off_policy_n_envs_per_worker = 8
    config.on_policy_collected_frames_per_batch = config.off_policy_collected_frames_per_batch = 64
    config.on_policy_minibatch_size = config.off_policy_train_batch_size = config.off_policy_memory_size = 64
    config.on_policy_n_minibatch_iters = config.off_policy_n_optimizer_steps = 1
    algorithm = getattr(algorithms, f"{name}Config").get_from_yaml()
    experiment = Experiment(AlohaTask("churn"), algorithm, MlpConfig.get_from_yaml(), seed=0, config=config)
    experiment.run()
    batch = experiment.replay_buffers["user"].sample()
    is_absent = ~batch["user", "action_mask"][..., 1]
    assert is_absent.any()
    assert batch["user", "observation"].any(dim=-1).equal(~is_absent)
    if name in ("Iql", "Isac", "Masac"):

        def loss(rewarded):
            changed = batch.clone()
            changed["next", "user", "reward"][rewarded] += 100
            return experiment.losses["user"](changed)["loss" if name == "Iql" else "loss_qvalue"].item()

        assert loss(is_absent & False) == loss(is_absent) != loss(~is_absent)


def test_the_torchrl_form_shows_features():
    from aloha_env.training.benchmarl_task import AlohaTask

    env = AlohaTask("wifi", features=True).get_env_fun(2, False, 0, "cpu")()
    seen = env.rollout(3)["user", "observation"]
    assert seen.shape[-1] == len(wrappers.feature_names(env))
    assert seen[:, 0, 0, wrappers.feature_names(env).index("may_start")].all()
