from aloha_env.baselines import protocol


@protocol(settings={"turns": 1})
def in_turn(slot, memory, settings):
    return slot.now // settings.turns % slot.users == slot.user
