"""Your own policy against the reference, on the same fading and traffic."""

from aloha_env import load_scenario, tabulate
from aloha_env.benchmark import evaluate

IDLE, ACK, COLLISION = range(3)


class KeepWhatYouWon:
    """The last winner goes on while its channel is fair. The others wait for an idle slot."""

    def __init__(self, scenario, user):
        self.silent = scenario.users[user].channel.num_states
        self.power = 4 * scenario.power_budget

    def act(self, observation):
        _queue, previous_state, previous_threshold, feedback, _state = observation
        if feedback == ACK:
            return (4 if previous_state >= previous_threshold else self.silent), self.power
        return (6 if feedback == IDLE else 8), self.power


if __name__ == "__main__":
    scenario = load_scenario("symmetric-5")
    # evaluate(KeepWhatYouWon, scenario) works too. With no memory or randomness, a table is far faster.
    mine = evaluate(tabulate(KeepWhatYouWon, scenario))
    reference = evaluate("reference", scenario)
    print(f"Mine: {mine.mean_queue}, feasible: {mine.feasible}. Reference: {reference.mean_queue}.")
    print(f"Paired difference: {mine.difference(reference)}")
