"""MAPPO and QMIX in BenchMARL on the batched environment, and their scores. Needs the `benchmarl` extra."""

from benchmarl.algorithms import MappoConfig, QmixConfig
from benchmarl.experiment import Experiment, ExperimentConfig
from benchmarl.models import MlpConfig

from aloha_env.benchmark import evaluate
from aloha_env.policies import as_policy, scale_to_budget
from aloha_env.training.benchmarl_task import AlohaTask

config = ExperimentConfig.get_from_yaml()
config.max_n_frames = 409_600
config.gamma = 0.9
config.lr = 2e-3
config.on_policy_n_envs_per_worker = config.off_policy_n_envs_per_worker = 128
config.on_policy_collected_frames_per_batch = config.off_policy_collected_frames_per_batch = 4096
config.on_policy_minibatch_size = 512
config.on_policy_n_minibatch_iters = 2
config.off_policy_train_batch_size = 512
config.off_policy_n_optimizer_steps = 16
config.off_policy_memory_size = 40_000
config.exploration_eps_init = 0.2
config.exploration_eps_end = 0.005
config.polyak_tau = 0.02
config.evaluation = False
config.loggers = []
config.save_folder = "."
model = MlpConfig.get_from_yaml()
model.num_cells = [48, 48]

for algorithm in (MappoConfig.get_from_yaml(), QmixConfig.get_from_yaml()):
    experiment = Experiment(AlohaTask("symmetric-5-fast"), algorithm, model, seed=0, config=config)
    experiment.run()
    policy = scale_to_budget(as_policy(experiment), effort=0.1)
    print(f"{experiment.algorithm_name}: mean queue {evaluate(policy, effort=0.1).mean_queue}")
